-- Extends a member's lease, and says how far it must have read for that to count.
local epoch, id = ARGV[1], ARGV[2]

local live, refusal = seated(epoch, id)
if not live then return refusal end
write_even_if_full()
lease(live[id])
return { redis.call('HGET', meta, 'head'), redis.call('XLEN', log), as_list(live) }
