-- Stores a value only if the lease that was taken before reading the database is still there.
-- KEYS[1] is the key. ARGV holds the lease, the value, and the TTL in seconds.
if redis.call('GET', KEYS[1]) ~= ARGV[1] then
    return 0
end
redis.call('SET', KEYS[1], ARGV[2], 'EX', ARGV[3])
return 1
