-- Notes that a worker is alive and which agents it knows, or that it is leaving. Forgets silent workers.

run_even_if_full()
local workers, agents = NS .. 'workers', NS .. 'agents'
if input.worker then
  input.worker.expires = NOW + input.lease
  call('HSET', workers, input.name, cjson.encode(input.worker))
else
  call('HDEL', workers, input.name)
end
call('DEL', agents)
local reports = call('HGETALL', workers)
for i = 1, #reports, 2 do
  local worker = cjson.decode(reports[i + 1])
  if worker.expires < NOW then
    call('HDEL', workers, reports[i])
  else
    for _, agent in ipairs(worker.agents) do call('ZADD', agents, 'GT', worker.expires, agent) end
  end
end
return 1
