return { redis.call('HGETALL', KEYS[3]), redis.call('HGET', meta, 'epoch'), as_list(members()) }
