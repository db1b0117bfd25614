-- Ends an attempt, as limiter.Table.Settle does. KEYS are as in reserve.lua.

local FAILURE, SUCCESS = 1, 2
local TRUSTED_ADDRESSES = 10
-- An expired place that is further back than this stays counted.
local LOOK_BACK = 4096
local outcome, copy, again = struct.unpack('>BBB', ARGV[8])

-- Removes events as `remove` does. A lock that rested on an expired place goes with it, since that was no wrong password.
local function takeBack(t, r, from, picks)
  local run, expired = t.run, false
  local removed = remove(t, from, function(itsSpelling, itsPlace)
    local picked = picks(itsSpelling, itsPlace)
    expired = expired or picked and itsPlace ~= ''
    return picked
  end)
  if removed == 0 then return false end
  if expired and t.run < run and t.run < r.failures then t.locked, t.ends = 0, 0 end
  t.dirty, t.barred = true, wholeSeconds(verdict(t, r))
  return true
end

-- Gives up the attempt's place, or the failure that it turned into, and reports whether there was one.
local function release(t, r)
  local from = string.find(';' .. t.places, ';' .. place .. ',', 1, true)
  if from then
    t.places = string.sub(t.places, 1, from - 1) .. string.sub(t.places, string.find(t.places, ';', from, true) + 1)
    return true
  end
  return takeBack(t, r, max(t.head, t.tail - LOOK_BACK), function(_, p) return p == place end)
end

local function vouch()
  local trust, seen = call('GET', KEYS[2]), { struct.pack('>c16d', where, now) }
  local expires = min(now + trustFor, NEVER)
  if trust then
    expires = max(expires, (struct.unpack('>d', trust)))
    for i = 9, #trust, 24 do
      if #seen < TRUSTED_ADDRESSES and string.sub(trust, i, i + 15) ~= where then
        seen[#seen + 1] = string.sub(trust, i, i + 23)
      end
    end
  end
  call('SET', KEYS[2], struct.pack('>d', expires) .. table.concat(seen))
  expire(KEYS[2], expires)
end

local forgave = 0
for _, r in ipairs(rulesFor(copy)) do
  local t = open(r.key)
  age(t, r, now)
  local released = place ~= '' and release(t, r)
  -- With no place, a second try may follow a first that ran; a first try may follow a failover that lost it.
  if released or again == 0 then
    if outcome == FAILURE then
      fail(t, r)
    elseif outcome == SUCCESS and r.forgives and takeBack(t, r, t.head, function(s) return s == spelling end) then
      forgave = 1
    end
  end
  if released or t.dirty then save(t, r) end
end
if outcome == SUCCESS and trustFor > 0 and where ~= '' then vouch() end

return { lock.rule, lock.ends, forgave }
