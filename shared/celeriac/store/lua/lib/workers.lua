-- The list of workers.

-- Forgets silent workers, and lists the agents of the others.
local function list_agents()
  local workers, agents = NS .. 'workers', NS .. 'agents'
  call('DEL', agents)
  for _, report in ipairs(call('HVALS', workers)) do
    local worker = cjson.decode(report)
    if worker.expires < NOW then
      call('HDEL', workers, worker.name)
    else
      for _, agent in ipairs(worker.agents) do
        call('ZADD', agents, 'GT', worker.expires, agent)
        call('ZADD', NS .. 'offers', NOW, 'agent ' .. agent)
      end
    end
  end
end
