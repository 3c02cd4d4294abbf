-- The time, the workers' reports, each queue's ready steps, and the running totals.

local queues = {}
for i, name in ipairs(call('SMEMBERS', NS .. 'queues')) do
  local ready = NS .. 'ready:' .. name
  queues[i] = {name, call('ZCARD', ready), tonumber(call('ZRANGE', ready, 0, 0, 'WITHSCORES')[2]) or NOW}
end
return {NOW, call('HGETALL', NS .. 'workers'), queues, call('HGETALL', NS .. 'totals')}
