-- Proves that the server takes writes, and returns its time.

redis.call('SET', KEYS[1], '', 'PX', '5000')
local time = redis.call('TIME')
return time[1] * 1000 + math.floor(time[2] / 1000)
