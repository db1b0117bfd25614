-- Puts the fields from ARGV[2] on in place of the count KEYS[1], for ARGV[1]
-- milliseconds (-1 is for ever). Places stay, but for those that have expired into failures.
-- Returns 1 if the count held anything.

local key, ttl = KEYS[1], tonumber(ARGV[1])
local head, tail, ends, places = unpack(redis.call('HMGET', key, 'head', 'tail', 'ends', 'places'))
local held = (head or '0') ~= (tail or '0') or (ends or '0') ~= '0'
if places then
  local time = redis.call('TIME')
  places = string.gsub(places, '%w+,(%d+),%w*,%w*;', function(due)
    if due / 1000 > time[1] + time[2] / 1e6 then return nil end
    held = true
    return ''
  end)
  places = places ~= '' and places
end
if places and ttl >= 0 then
  local left = redis.call('PTTL', key)
  ttl = math.max(ttl, left >= 0 and left or 86400000)
end

redis.call('UNLINK', key)
for i = 2, #ARGV, 512 do
  redis.call('HSET', key, unpack(ARGV, i, math.min(i + 511, #ARGV)))
end
if places then redis.call('HSET', key, 'places', places) end
if ttl >= 0 then redis.call('PEXPIRE', key, string.format('%.0f', ttl)) end
return held and 1 or 0
