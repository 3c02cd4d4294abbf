-- The time, the workers' reports, each queue's ready steps, and the running totals.

local queues = {}
for i, name in ipairs(call('SMEMBERS', NS .. 'queues')) do
  local ready = NS .. 'ready:' .. name
  local oldest = tonumber(call('ZRANGE', ready, 0, 0, 'WITHSCORES')[2]) or NOW
  queues[i] = named({name = name, depth = call('ZCARD', ready), oldest = oldest})
end
return named({
  now = NOW, workers = call('HVALS', NS .. 'workers'), queues = queues, totals = call('HGETALL', NS .. 'totals'),
})
