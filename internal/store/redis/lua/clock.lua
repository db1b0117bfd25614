-- The start of each script that a hung server must not run late.
-- ARGV[1] is the instant at which its caller gives up.

local time = redis.call('TIME')
local real = time[1] * 1000 + math.floor(time[2] / 1000)
if real > tonumber(ARGV[1]) then
  return redis.error_reply('LATE the server ran a command after its deadline')
end
