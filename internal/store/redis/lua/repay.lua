-- Charges the count KEYS[1] with failures that an instance counted by itself. ARGV[8] has a lock to take over,
-- or zeros, then "sender;", and then "serial,rule,at,spelling,credential;" for each failure.
-- The count's field "from:<sender>" has the last serial charged, so sending a failure again does nothing.

local locked, ends, rest = struct.unpack('>dd', ARGV[8])
local sender, failures = string.match(string.sub(ARGV[8], rest), '^(%w*);(.*)')
local rules, t, receipt = rulesFor(STRANGERS), open(KEYS[1]), 'from:' .. sender
local charged, r = tonumber(call('HGET', t.key, receipt) or 0), nil

for serial, rule, instant, itsSpelling, itsCredential in string.gmatch(failures, '(%d+),(%d+),(%d+),(%w*),(%w*);') do
  r = rules[rule + 1]
  if tonumber(serial) > charged then
    charged, instant = tonumber(serial), min(now, max(tonumber(instant), last(t), t.locked))
    age(t, r, instant)
    charge(t, r, instant, itsSpelling, itsCredential, '')
  end
end
call('HSET', t.key, receipt, whole(charged))
if locked > now and ends < NEVER then ends = ends - (locked - now) end -- the clock has stepped back
if ends > t.ends then t.locked, t.ends = min(locked, now), ends end

age(t, r, now)
local refuses = 0
for _, any in ipairs(rules) do refuses = max(refuses, verdict(t, any)) end
if refuses > 0 then bar(t, r, refuses) end
save(t, r)
return 1
