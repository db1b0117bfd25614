-- The arithmetic of the rules: limiter/tally.go, function for function.

local ADMITTED, BUSY, LIMITED, DELAYED, LOCKED, SUSPENDED = 0, 1, 2, 3, 4, 5
local STRANGERS, TRUSTED_ADDRESS, TRUSTED_DEVICE = 0, 1, 2
local CLOCK_SLACK, MAX_DOUBLINGS = 2000, 44

local place, spelling, credential, where, nameLabel = ARGV[3], ARGV[4], ARGV[5], ARGV[6], ARGV[7]

-- Rules follow the script's own argument, ARGV[8]. Each has, for every copy, the index of its key or 0.
local function rulesFor(copy)
  local rules = {}
  for i = 9, #ARGV do
    local most, window, after, first, longest, failures, lock, forget, longestLock, personal, k0, k1, k2, rest =
      struct.unpack('>dddddddddBBBB', ARGV[i])
    local key = KEYS[copy == STRANGERS and k0 or copy == TRUSTED_ADDRESS and k1 or k2]
    if key then
      local runs = longest > 0 or lock > 0
      local keep = runs and max(window, forget) or window
      if key ~= KEYS[k0] or lock == 0 or longestLock <= lock then -- only strangers' locks grow
        longestLock = lock
      else
        local doublings = 1
        while lock * 2 ^ doublings < longestLock do doublings = doublings + 1 end
        keep = max(keep, (doublings + 2) * longestLock)
      end
      rules[#rules + 1] = {
        index = i - 9, key = key, most = most, window = window, after = after, first = first, longest = longest,
        failures = failures, lock = lock, longestLock = longestLock, forget = forget, runs = runs, keep = keep,
        forgives = personal == 1 or copy == TRUSTED_DEVICE,
        label = copy == TRUSTED_DEVICE and nameLabel or string.sub(ARGV[i], rest),
      }
    end
  end
  return rules
end

local function delay(r, run)
  return min(r.first * 2 ^ min(run - r.after, 64), r.longest, r.forget)
end

local function lockAfter(r, failures)
  return min(r.lock * 2 ^ min(max(floor(failures / r.failures) - 1, 0), 64), r.longestLock)
end

local function age(t, r, instant)
  local ahead = max(last(t), t.locked) - instant
  if ahead > CLOCK_SLACK then
    t.dirty, t.shift = true, t.shift - ahead
    if t.ends ~= 0 then
      t.locked = max(t.locked - ahead, 0)
      if t.ends ~= NEVER then t.ends = max(t.ends - ahead, 1) end
    end
  end
  if t.ends ~= 0 and t.ends <= instant then t.locked, t.ends, t.run = 0, 0, 0 end
  if t.run > 0 and r.runs and instant - last(t) >= r.forget then t.run = 0 end

  local longestRun = r.runs and max(r.failures, r.after + MAX_DOUBLINGS) or 0
  t.head = min(firstAfter(t, instant - max(t.keep, r.keep)), t.tail - min(t.run, longestRun))
  t.run = min(t.run, t.tail - t.head)
end

local function decision()
  return { reason = ADMITTED, rule = -1, ends = 0, limit = 0, remaining = -1, reset = 0 }
end

local function refuse(d, reason, rule, ends)
  if ends > d.ends then
    d.ends = ends
    if d.reason ~= SUSPENDED then d.reason, d.rule = reason, rule end
  end
end

local function tighten(d, limit, remaining, reset)
  remaining = max(remaining, 0)
  if d.remaining < 0 or remaining < d.remaining then d.limit, d.remaining, d.reset = limit, remaining, reset end
end

local function check(t, d, r, held)
  local busy = false
  if r.window > 0 then
    local first = firstAfter(t, now - r.window)
    local count, reset = t.tail - first, now + r.window
    if count > 0 and r.most > 0 then reset = at(t, max(first, t.tail - r.most)) + r.window end
    if count >= r.most then refuse(d, LIMITED, r.index, reset) end
    busy = count + held >= r.most
    tighten(d, r.most, r.most - count - held - 1, reset)
  end
  if r.longest > 0 then
    if t.run >= r.after then
      local ends = last(t) + delay(r, t.run)
      if ends > now and (r.lock == 0 or t.ends == 0) then refuse(d, DELAYED, r.index, ends) end
    end
    busy = busy or held > 0 and t.run + held >= r.after
  end
  if r.lock > 0 then
    local left, reset = r.failures - t.run - held - 1, now + r.forget
    if t.ends ~= 0 then
      left, reset = 0, t.ends
      refuse(d, LOCKED, r.index, t.ends)
    end
    busy = busy or held > 0 and t.run + held >= r.failures
    tighten(d, r.failures, left, reset)
  end
  if busy and d.reason == ADMITTED then d.reason, d.rule = BUSY, r.index end
end

local function verdict(t, r)
  local d = decision()
  check(t, d, r, 0)
  return d.ends
end

local function repeats(t, r, instant, sameSpelling, sameCredential)
  local first = firstAfter(t, instant - r.window)
  if r.runs then first = min(first, t.tail - t.run) end
  return each(t, first, function(_, s, c) return s == sameSpelling and c == sameCredential end)
end

-- Counts an event, and reports whether that started a lock.
local function charge(t, r, instant, itsSpelling, itsCredential, itsPlace)
  if itsCredential ~= '' and repeats(t, r, instant, itsSpelling, itsCredential) then return false end
  if t.head == t.tail then t.keep = 0 end
  instant = max(instant, last(t))
  append(t, instant, itsSpelling, itsCredential, itsPlace)
  t.run, t.keep = t.run + 1, max(t.keep, r.keep)
  if r.lock == 0 or t.run < r.failures or t.ends ~= 0 then return false end
  t.locked, t.ends = instant, min(instant + lockAfter(r, t.tail - t.head), NEVER)
  return true
end

local function wholeSeconds(instant) return min(math.ceil(instant / 1000), 2 ^ 32 - 1) * 1000 end

-- Notes that the key refuses attempts, and whose it is, for the operator.
local function bar(t, r, ends)
  local barred, label = wholeSeconds(ends), t.label == '' and r.label or t.label
  if barred ~= t.barred or label ~= t.label then t.dirty, t.barred, t.label = true, barred, label end
end

-- Charges this attempt, and keeps in `lock` the longest lock that it has started.
local lock = { rule = 0, ends = 0 }
local function fail(t, r)
  if charge(t, r, now, spelling, credential, '') and t.ends > lock.ends then
    lock.rule, lock.ends = r.index, t.ends
  end
  if r.runs or t.tail - t.head >= r.most then
    local ends = verdict(t, r)
    if ends > 0 then bar(t, r, ends) end
  end
  t.dirty = true
end
