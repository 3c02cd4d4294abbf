-- Puts a step in its queue.
-- uses: room

local function save_step(run, step)
  call('HSET', key(run.session, 'steps'), step.id, cjson.encode(step))
end

-- A Celery message (protocol 2) as kombu stores it in a Redis list. Pushing it here makes publishing part of
-- the commit. With another broker, workers relay the list to it.
local function publish(run, step)
  local queue = ARGV[1] .. '.' .. step.queue
  local id = step.id .. '-' .. NOW
  -- A dead worker's step has queued once, so it goes first. Its time is 0, or claiming it would make the
  -- backlog that it passed look lost.
  local push, published = 'LPUSH', NOW
  if step.crashes then push, published = 'RPUSH', 0 end
  call(push, queue, '{"body":"[[\\"' .. step.id .. '\\",' .. published .. '],{},{}]",'
    .. '"content-type":"application/json","content-encoding":"utf-8",'
    .. '"headers":{"lang":"py","task":"celeriac.' .. step.kind .. '","id":"' .. id .. '","root_id":"' .. run.id
    .. '","shadow":' .. cjson.encode(step.kind .. ':' .. (step.label or run.agent))
    .. ',"argsrepr":"(run=' .. run.id .. ', step=' .. step.id .. ')","kwargsrepr":"{}"},'
    .. '"properties":{"delivery_tag":"' .. id .. '","delivery_info":{"exchange":"","routing_key":'
    .. cjson.encode(queue) .. '}}}')
  call('ZADD', NS .. 'ready:' .. step.queue, NOW, step.id)
end

local function enqueue(run, step)
  step.state = 'ready'
  if is_bottleneck(step.queue) then stall(run, step) else unstall(run, step) end
  save_step(run, step)
  publish(run, step)
end

local function start_turn(run)
  enqueue(run, {id = run.id .. '-t' .. (run.turns + 1), kind = 'turn', queue = 'turns'})
end
