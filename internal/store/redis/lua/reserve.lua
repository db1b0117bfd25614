-- Decides an attempt, as limiter.Table.Reserve does.
-- KEYS[1] is the account and KEYS[2] the trust; the counts of each copy follow.

local HOLD, SPEND = 0, 1
local mode, named, sharesLock, deviceIssued = struct.unpack('>BBBd', ARGV[8])

local found, suspendedUntil, lockedAt, lockedUntil, trustAfter = 0, 0, 0, 0, 0
local header = named == 1 and call('GETRANGE', KEYS[1], '0', '127') or ''
if header ~= '' then
  local a, b, c, d = string.match(header, '^%S+ (%S+) (%S+) (%S+) (%S+)\n')
  found, suspendedUntil, lockedAt, lockedUntil, trustAfter = 1, a + 0, b + 0, c + 0, d + 0
end

local d = decision()
if suspendedUntil > now then
  refuse(d, SUSPENDED, -1, suspendedUntil)
elseif sharesLock == 1 and lockedUntil > now and lockedAt <= now + CLOCK_SLACK then
  refuse(d, LOCKED, -1, lockedUntil)
end

local copy, clean = STRANGERS, true
if trustFor > 0 then
  local function vouches(instant)
    -- After a step back of the clock, a success from the future may well have come before the reset.
    return instant > trustAfter and now - instant < trustFor and (trustAfter == 0 or instant <= now + CLOCK_SLACK)
  end
  clean = where == ''
  local trust = call('GET', KEYS[2]) or ''
  for i = 9, #trust, 24 do
    local seenWhere, seenAt = struct.unpack('>c16d', trust, i)
    if seenWhere == where and vouches(seenAt) then
      copy = TRUSTED_ADDRESS
      clean = seenAt <= now + CLOCK_SLACK and now - seenAt < min(60000, floor(trustFor / 16))
    end
  end
  if vouches(deviceIssued) then copy = TRUSTED_DEVICE end
end

-- Turns each place whose lease has run out into a failure, and says how many are still held.
local function reap(t, r)
  local held = 0
  if t.places == '' then return held end
  t.places = string.gsub(t.places, '(%w+),(%d+),(%w*),(%w*);', function(id, due, itsSpelling, itsCredential)
    local overdue = real - due
    if overdue < 0 and -overdue <= 2 * lease then -- a lease from the future is from before a clock step
      held = held + 1
      return nil
    end
    local instant = min(now, max(now - overdue, last(t), t.locked))
    age(t, r, instant)
    if charge(t, r, instant, itsSpelling, itsCredential, id) and t.ends > max(lock.ends, now) then
      lock.rule, lock.ends = r.index, t.ends
    end
    t.dirty = true
    return ''
  end)
  return held
end

local rules, counts = rulesFor(copy), {}
for i, r in ipairs(rules) do
  local t = open(r.key)
  counts[i] = t
  local held, longest = reap(t, r), d.ends
  age(t, r, now)
  check(t, d, r, held)
  if d.ends > longest and not empty(t) then
    if r.keep > t.keep then t.dirty, t.keep = true, r.keep end -- the rule has grown
    bar(t, r, d.ends)
  end
end

for i, r in ipairs(rules) do
  local t = counts[i]
  if d.reason == ADMITTED then
    if clean and mode ~= SPEND and r.forgives then
      clean = not each(t, t.head, function(_, s) return s == spelling end)
    end
    if mode == HOLD then
      t.dirty, t.places = true, format('%s%s,%s,%s,%s;', t.places, place, whole(real + lease), spelling, credential)
    elseif mode == SPEND then
      fail(t, r)
    end
  end
  if t.dirty then save(t, r) end
end

return {
  d.reason, d.rule, d.ends, d.limit, d.remaining, d.reset, lock.rule, lock.ends,
  clean and d.reason == ADMITTED and 1 or 0, copy, found, suspendedUntil, lockedAt, lockedUntil, trustAfter,
}
