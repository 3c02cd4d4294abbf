-- Publishes again the ready steps whose message is lost, and returns how many.
-- Queues are first in, first out. So a message is lost if its queue is empty, or if workers have got to messages
-- published after it. A message that only waits in a backlog is neither, however long it waits.
-- uses: messages

-- Times in the future mean that Redis's clock has stepped back.
local function forget_the_future(queue, ready)
  if (tonumber(call('ZSCORE', NS .. 'consumed', queue)) or 0) > NOW then call('ZREM', NS .. 'consumed', queue) end
  for _, id in ipairs(call('ZRANGEBYSCORE', ready, '(' .. NOW, '+inf')) do call('ZADD', ready, NOW, id) end
end

local count = 0
for _, queue in ipairs(call('SMEMBERS', NS .. 'queues')) do
  local ready, passed = NS .. 'ready:' .. queue, NOW
  forget_the_future(queue, ready)
  if input.backlogged[queue] or call('LLEN', ARGV[1] .. '.' .. queue) > 0 then
    passed = tonumber(call('ZSCORE', NS .. 'consumed', queue)) or 0
  end
  for _, id in ipairs(call('ZRANGEBYSCORE', ready, '-inf', passed - input.grace, 'LIMIT', 0, 1000)) do
    local step, run = load_step(id)
    if step then publish(run, step) else call('ZREM', ready, id) end
    count = count + 1
  end
end
return count
