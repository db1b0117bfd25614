-- Writes accounts of one realm, all or none. KEYS[1] is the realm's marker, and KEYS[2] its
-- roster. For each further key there are three arguments: the account's name, the version that
-- was read ('' if there was no account), and the new value ('' to leave it).
-- Returns the positions of the accounts that have changed since, or {-1} if the marker has gone.

if redis.call('EXISTS', KEYS[1]) == 0 then return { -1 } end

local conflicts = {}
for i = 3, #KEYS do
  if string.match(redis.call('GETRANGE', KEYS[i], '0', '31'), '^%S*') ~= ARGV[3 * i - 6] then
    conflicts[#conflicts + 1] = i - 3
  end
end
if #conflicts > 0 then return conflicts end

for i = 3, #KEYS do
  local name, version, value = unpack(ARGV, 3 * i - 7, 3 * i - 5)
  if value ~= '' then
    redis.call('SET', KEYS[i], value)
    if version == '' then redis.call('SADD', KEYS[2], name) end
  end
end
return conflicts
