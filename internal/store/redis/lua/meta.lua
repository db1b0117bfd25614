-- Sets the fields from ARGV[4] on in the store's own record, KEYS[1], if its
-- id, secrets and losses are still ARGV[1] to ARGV[3]. Returns 1 if they were.

for i, value in ipairs(redis.call('HMGET', KEYS[1], 'id', 'secrets', 'losses')) do
  if (value or '') ~= ARGV[i] then return 0 end
end
for i = 4, #ARGV, 2 do redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 1]) end
return 1
