-- The time, the workers' reports, each queue's ready steps, each agent's waiting runs, and the running totals.

local function backlog(name, zset)
  local oldest = tonumber(call('ZRANGE', zset, 0, 0, 'WITHSCORES')[2]) or NOW
  return {name = name, depth = call('ZCARD', zset), oldest = oldest}
end

local queues, lines = {}, {}
for i, name in ipairs(call('SMEMBERS', NS .. 'queues')) do queues[i] = named(backlog(name, NS .. 'ready:' .. name)) end
for i, agent in ipairs(call('SMEMBERS', NS .. 'lines')) do
  lines[i] = named(backlog(call('HGET', NS .. 'window:' .. agent, 'bottleneck') or '', NS .. 'waiting:' .. agent))
end
return named({
  now = NOW, workers = call('HVALS', NS .. 'workers'), queues = queues, lines = lines,
  totals = call('HGETALL', NS .. 'totals'),
})
