-- Returns the fields and values of the count KEYS[1], as if it had only its latest ARGV[1] events.

local names = { 'head', 'tail', 'run', 'shift', 'locked', 'ends', 'keep', 'barred', 'label' }
local values = redis.call('HMGET', KEYS[1], unpack(names))
local tail = tonumber(values[2] or 0)
local head = math.max(tonumber(values[1] or 0), tail - ARGV[1])
values[1], values[3] = tostring(head), tostring(math.min(tonumber(values[3] or 0), tail - head))

local count = {}
for i, name in ipairs(names) do
  count[2 * i - 1], count[2 * i] = name, values[i] or ''
end
for i = head, tail - 1 do
  count[#count + 1] = tostring(i)
  count[#count + 1] = redis.call('HGET', KEYS[1], tostring(i)) or ''
end
return count
