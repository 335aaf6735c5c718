local id, notice = ARGV[1], ARGV[2]

if redis.call('HDEL', meta, 'member:' .. id) == 1 then append(redis.call('HGET', meta, 'epoch'), notice) end
