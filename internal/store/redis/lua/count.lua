-- How a count is stored: one hash. Events are in the fields numbered from head
-- up to tail, as "at" or "at,spelling,credential,place", so a decision reads
-- O(log n) of them. Their times are stored less `shift`, which follows a clock
-- that steps back. Fields from `swept` up to head are dead and await deletion.
-- `places` has "id,due,spelling,credential;" for each attempt in flight.
-- Any other field is ignored.

local call, min, max, floor, format = redis.call, math.min, math.max, math.floor, string.format
local NEVER, BATCH = 2 ^ 52, 256
local NUMBERS = { 'head', 'tail', 'swept', 'shift', 'run', 'locked', 'ends', 'keep', 'barred' }

local now, grace, lease, trustFor = struct.unpack('>dddd', ARGV[2])
if now < 0 then now = real end

-- With %d, a 32-bit server would cut an instant short.
local function whole(n) return format('%.0f', n) end

local function open(key)
  local was = call('HMGET', key, 'head', 'tail', 'swept', 'shift', 'run', 'locked', 'ends', 'keep', 'barred', 'label', 'places')
  for i = 1, 9 do was[i] = was[i] and tonumber(was[i]) or 0 end
  was[10], was[11] = was[10] or '', was[11] or ''
  return {
    key = key, was = was, times = {},
    head = was[1], tail = was[2], swept = was[3], shift = was[4], run = was[5],
    locked = was[6], ends = was[7], keep = was[8], barred = was[9], label = was[10], places = was[11],
  }
end

local function empty(t) return t.head == t.tail and t.ends == 0 end

local function at(t, i)
  local stored = t.times[i]
  if not stored then
    stored = tonumber(string.match(call('HGET', t.key, format('%d', i)), '^[^,]+'))
    t.times[i] = stored
  end
  return max(stored + t.shift, 0)
end

local function last(t) return t.tail > t.head and at(t, t.tail - 1) or 0 end

-- The index of the first event later than an instant.
local function firstAfter(t, instant)
  local low, high = t.head, t.tail
  if low == high or at(t, low) > instant then return low end
  while low < high do
    local middle = floor((low + high) / 2)
    if at(t, middle) > instant then high = middle else low = middle + 1 end
  end
  return low
end

local function fields(from, to)
  local list = {}
  for i = from, to - 1 do list[#list + 1] = format('%d', i) end
  return unpack(list)
end

-- Calls visit(index, spelling, credential, place, stored) from an index on, until it returns true.
local function each(t, from, visit)
  for start = from, t.tail - 1, BATCH do
    for i, event in ipairs(call('HMGET', t.key, fields(start, min(start + BATCH, t.tail)))) do
      local spelling, credential, place = string.match(event, ',(.*),(.*),(.*)')
      if visit(start + i - 1, spelling or '', credential or '', place or '', event) then return true end
    end
  end
  return false
end

local function append(t, instant, spelling, credential, place)
  local event = whole(instant - t.shift)
  if spelling ~= '' or credential ~= '' or place ~= '' then
    event = event .. ',' .. spelling .. ',' .. credential .. ',' .. place
  end
  t.times[t.tail] = instant - t.shift
  call('HSET', t.key, format('%d', t.tail), event)
  t.tail = t.tail + 1
end

-- Removes the events from an index on that picks(spelling, place) picks, and says how many.
local function remove(t, from, picks)
  local kept, runStart = from, t.tail - t.run
  each(t, from, function(i, spelling, _, place, event)
    if not picks(spelling, place) then
      if kept < i then call('HSET', t.key, format('%d', kept), event) end
      kept = kept + 1
    elseif i >= runStart then
      t.run = t.run - 1
    end
  end)
  local tail = t.tail
  for start = kept, tail - 1, BATCH do call('HDEL', t.key, fields(start, min(start + BATCH, tail))) end
  t.tail, t.times = kept, {}
  return tail - kept
end

local function expire(key, instant)
  if instant >= NEVER then
    call('PERSIST', key)
  else
    call('PEXPIRE', key, whole(max(instant - now, 0) + grace))
  end
end

local function save(t, r)
  if empty(t) and t.places == '' then
    call('UNLINK', t.key)
    return
  end
  if t.swept < t.head then -- a batch at a time, so that no one call stalls the server
    local upTo = min(t.head, t.swept + BATCH)
    call('HDEL', t.key, fields(t.swept, upTo))
    t.swept = upTo
  end
  local changes, was = {}, t.was
  for i, name in ipairs(NUMBERS) do
    if t[name] ~= was[i] then
      changes[#changes + 1] = name
      changes[#changes + 1] = whole(t[name])
    end
  end
  if t.label ~= was[10] then
    changes[#changes + 1] = 'label'
    changes[#changes + 1] = t.label
  end
  if t.places ~= was[11] and t.places == '' then
    call('HDEL', t.key, 'places')
  elseif t.places ~= was[11] then
    changes[#changes + 1] = 'places'
    changes[#changes + 1] = t.places
  end
  if #changes > 0 then call('HSET', t.key, unpack(changes)) end

  local expires = t.tail > t.head and max(t.ends, last(t) + t.keep) or t.ends
  if t.places ~= '' then -- each may yet turn into a failure
    expires = max(expires, now + lease + max(t.keep, r.keep, r.lock < NEVER and r.lock or 0))
  end
  expire(t.key, expires)
end
