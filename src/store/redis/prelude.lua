-- Stands before each of the other scripts.
-- `meta` is a hash of format, epoch, server, head, and member:ID = "END_OF_LEASE JSON". `log` is a stream.
local meta, log = KEYS[1], KEYS[2]

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function whole(number)
  return string.format('%.0f', number)
end

-- The JSON of each member whose lease still runs, by id.
local function members()
  local live, fields = {}, redis.call('HGETALL', meta)
  for i = 1, #fields, 2 do
    local id = string.match(fields[i], '^member:(.*)$')
    if id then
      local lease_end, json = string.match(fields[i + 1], '^(%d+) (.*)$')
      if tonumber(lease_end) > now then live[id] = json else redis.call('HDEL', meta, fields[i]) end
    end
  end
  return live
end

local function as_list(live)
  local list = {}
  for _, json in pairs(live) do list[#list + 1] = json end
  return '[' .. table.concat(list, ',') .. ']'
end

local function lease(json)
  local member = cjson.decode(json)
  redis.call('HSET', meta, 'member:' .. member.id, whole(now + member.lease_ms) .. ' ' .. json)
end

-- A Redis that is out of memory lets a script go on writing once it has deleted something.
-- Leases must go on, or a full Redis would end every stream.
local function write_even_if_full()
  redis.call('HDEL', meta, 'nothing')
end

-- Returns the live members, or nothing and an error.
local function seated(epoch, id)
  if redis.call('HGET', meta, 'epoch') ~= epoch then return nil, redis.error_reply('EPOCH changed') end
  local live = members()
  if not live[id] then return nil, redis.error_reply('NOTMEMBER any more') end
  return live
end

local function append(epoch, message)
  local number = whole((redis.call('HGET', meta, 'head') or 0) + 1)
  local id = redis.call('XADD', log, 'MAXLEN', '~', MAX_LOG_ENTRIES, '*', 'epoch', epoch, 'number', number, 'message', message)
  redis.call('HSET', meta, 'head', number)
  return id, number
end
