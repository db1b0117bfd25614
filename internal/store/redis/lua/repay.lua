-- Charges the count KEYS[1], under its one rule, with failures that an instance counted by itself.
-- ARGV[8] has a lock to take over, or zeros, and then "at,spelling,credential;" for each failure.

local locked, ends, rest = struct.unpack('>dd', ARGV[8])
local r = rulesFor(STRANGERS)[1]
local t = open(r.key)

for instant, itsSpelling, itsCredential in string.gmatch(string.sub(ARGV[8], rest), '(%d+),(%w*),(%w*);') do
  instant = min(now, max(tonumber(instant), last(t), t.locked))
  age(t, r, instant)
  charge(t, r, instant, itsSpelling, itsCredential, '')
end
if ends > t.ends then t.locked, t.ends = min(locked, now), ends end

age(t, r, now)
local refuses = verdict(t, r)
if refuses > 0 then bar(t, r, refuses) end
save(t, r)
return 1
