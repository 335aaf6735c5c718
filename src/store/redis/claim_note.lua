local note, text, keep = KEYS[3], ARGV[1], ARGV[2]

if (redis.call('GET', note) or text) ~= text then return 0 end
redis.call('SET', note, text, 'PX', keep)
return 1
