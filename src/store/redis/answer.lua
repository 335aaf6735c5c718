local answers, member, answer = KEYS[3], ARGV[1], ARGV[2]

-- A question that has expired must not come back without a time to live.
if redis.call('EXISTS', answers) == 1 then redis.call('HSETNX', answers, 'answer:' .. member, answer) end
