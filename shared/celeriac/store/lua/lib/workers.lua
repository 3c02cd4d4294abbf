-- The list of workers, and what follows from it.
--   workers   hash    worker name -> its last report
--   agents    zset    agent ids that live workers know, by expiry
--   offers    zset    agents, tools, delegates and models that workers have had, by the time last seen
--   profiles  hash    agent id -> the queues of its tools, its narrowest gate, whether it has an on_finish or delegates
--   room      string  the slots of the live workers, as JSON
--   hurry     string  exists for a moment after a worker has gone, while its messages are looked for
-- uses: room

local function add_slots(worker)
  local queues, takes_turns = {}, false
  for i, name in ipairs(worker.queues) do
    queues[i] = string.sub(name, 1, #NS) == ARGV[1] .. '.' and string.sub(name, #NS + 1) or ''
    takes_turns = takes_turns or queues[i] == 'turns'
  end
  for _, queue in ipairs(queues) do
    room.slots[queue] = (room.slots[queue] or 0) + worker.concurrency
    if takes_turns then room.shared[queue] = true end
  end
end

-- Forgets silent workers, and sums up the others. The sums hold until `expires`.
local function take_stock(expires, patience)
  local workers, agents = NS .. 'workers', NS .. 'agents'
  room = {slots = {}, shared = {}, expires = expires, patience = patience}
  call('DEL', agents)
  for _, report in ipairs(call('HVALS', workers)) do
    local worker = cjson.decode(report)
    if worker.expires < NOW then
      call('HDEL', workers, worker.name)
    else
      if is_of_format_1(worker.name) then room.mixed = true end
      if worker.consuming then add_slots(worker) end
      for _, agent in ipairs(worker.agents) do
        call('ZADD', agents, 'GT', worker.expires, agent)
        call('ZADD', NS .. 'offers', NOW, 'agent ' .. agent)
      end
    end
  end
  call('SET', NS .. 'room', cjson.encode(room))
end
