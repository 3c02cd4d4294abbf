-- Reads a session's context: its stored view, then the messages added since.

local function read_transcript(session, fields)
  local messages = {}
  -- unpack() holds about 8,000 values.
  for first = 1, #fields, 1000 do
    local page = call('HMGET', key(session, 'transcript'), unpack(fields, first, math.min(first + 999, #fields)))
    for _, message in ipairs(page) do messages[#messages + 1] = message end
  end
  return messages
end

-- A worker that holds the start of the context gets only the rest. Its copy is trusted only if the event that
-- was newest then still exists: a failover can lose writes, and their positions are then used again.
local function read_context(session, cached)
  local meta = key(session, 'session')
  local state = call('HMGET', meta, 'length', 'version', 'upto', 'summaries', 'memory')
  local length, version, first = tonumber(state[1]) or 0, state[2] or '', tonumber(state[3]) or 0
  local fields, view = {}, false
  if cached and cached.version == version and cached.length <= length
      and #call('XRANGE', key(session, 'events'), cached.event, cached.event) == 1 then
    first = cached.length
  else
    local stored = call('HMGET', meta, 'view', 'refs')
    view, fields = stored[1] or '[]', cjson.decode(stored[2] or '[]')
  end
  for seq = first, length - 1 do fields[#fields + 1] = seq end
  return named({
    length = length, version = version, summaries = tonumber(state[4]) or 0, memory = state[5],
    entries = view, first = first, messages = read_transcript(session, fields),
  })
end
