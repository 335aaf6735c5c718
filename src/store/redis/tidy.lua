redis.call('XTRIM', log, 'MINID', whole(now - ARGV[1]))
