-- Sets the fields from ARGV[3] on in the store's own record, KEYS[1], if its
-- id is still ARGV[1] and its secrets are still ARGV[2]. Returns 1 if they were.

local id, secrets = unpack(redis.call('HMGET', KEYS[1], 'id', 'secrets'))
if (id or '') ~= ARGV[1] or (secrets or '') ~= ARGV[2] then return 0 end
for i = 3, #ARGV, 2 do redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 1]) end
return 1
