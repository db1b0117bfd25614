-- Writes accounts of one realm, all or none. KEYS[1] is the realm's marker. For
-- each further key there are two arguments: the version that was read ('' if
-- there was no account), and the new value ('' to leave it).
-- Returns the positions of the accounts that have changed since, or {-1} if the marker has gone.

if redis.call('EXISTS', KEYS[1]) == 0 then return { -1 } end

local conflicts = {}
for i = 2, #KEYS do
  if string.match(redis.call('GETRANGE', KEYS[i], '0', '31'), '^%S*') ~= ARGV[2 * i - 2] then
    conflicts[#conflicts + 1] = i - 2
  end
end
if #conflicts == 0 then
  for i = 2, #KEYS do
    if ARGV[2 * i - 1] ~= '' then redis.call('SET', KEYS[i], ARGV[2 * i - 1]) end
  end
end
return conflicts
