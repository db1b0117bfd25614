-- Adds to the count KEYS[1] the failures that an instance counted by itself, from ARGV[5] on, each as
-- "at,spelling,credential". The latest `run` of them are in a row. The instance's lock is taken over only if the
-- run here grows as long as the one that caused it, since the instance may have missed a success elsewhere.

local run, keep, lockRun, locked, ends = struct.unpack('>ddddd', ARGV[3])
local t = open(KEYS[1])
if t.ends ~= 0 and t.ends <= now then t.locked, t.ends, t.run = 0, 0, 0 end

for i = 5, #ARGV do
  local instant, spelling, credential = string.match(ARGV[i], '(.*),(.*),(.*)')
  local repeated = credential ~= '' and each(t, t.head, function(_, s, c) return s == spelling and c == credential end)
  if not repeated then
    append(t, max(min(tonumber(instant), now), last(t)), spelling, credential, '')
    if #ARGV - i < run then t.run = t.run + 1 end
  end
end

t.keep = max(t.keep, keep)
if t.label == '' then t.label = ARGV[4] end
if ends > t.ends and t.run >= lockRun then t.locked, t.ends = min(locked, now), ends end
save(t, { keep = keep, lock = 0 })
return 1
