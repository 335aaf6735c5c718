-- Registers a member. ARGV[7..] are the members that it knew under `known_epoch`.
local format, server, new_epoch, known_epoch, me, notice = unpack(ARGV, 1, 6)

local stored_format, epoch, stored_server = unpack(redis.call('HMGET', meta, 'format', 'epoch', 'server'))
if stored_format and stored_format ~= format then return redis.error_reply('FORMAT ' .. stored_format) end
write_even_if_full()

-- Another server may have lost the latest writes, so it gets an epoch of its own.
if not epoch or stored_server ~= server then
  if not epoch then redis.call('DEL', log) end
  epoch = new_epoch
  redis.call('HSET', meta, 'format', format, 'epoch', epoch, 'server', server)
  for _, json in pairs(members()) do lease(json) end
end

if known_epoch == '' then
  local successor = cjson.decode(me)
  for id, json in pairs(members()) do
    local other = cjson.decode(json)
    if other.name == successor.name and other.address == successor.address then
      redis.call('HDEL', meta, 'member:' .. id)
    end
  end
elseif known_epoch ~= epoch then
  for i = 7, #ARGV do lease(ARGV[i]) end
end

lease(me)
local id, number = append(epoch, notice)
return { epoch, id, number, as_list(members()) }
