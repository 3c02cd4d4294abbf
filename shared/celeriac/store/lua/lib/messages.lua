-- Puts a step in its queue.
-- uses: room

local function save_step(run, step)
  call('HSET', key(run.session, 'steps'), step.id, cjson.encode(step))
end

-- A Celery message (protocol 2) as kombu stores it in a Redis list.
local function message_for(run, step, published)
  local id = step.id .. '-' .. NOW
  return '{"body":"[[\\"' .. step.id .. '\\",' .. published .. '],{},{}]",'
    .. '"content-type":"application/json","content-encoding":"utf-8",'
    .. '"headers":{"lang":"py","task":"celeriac.' .. step.kind .. '","id":"' .. id .. '","root_id":"' .. run.id
    .. '","shadow":' .. cjson.encode(step.kind .. ':' .. (step.label or run.agent))
    .. ',"argsrepr":"(run=' .. run.id .. ', step=' .. step.id .. ')","kwargsrepr":"{}"},'
    .. '"properties":{"delivery_tag":"' .. id .. '","delivery_info":{"exchange":"","routing_key":'
    .. cjson.encode(ARGV[1] .. '.' .. step.queue) .. '}}}'
end

-- Pushing the message here makes publishing part of the commit. With another broker, workers relay the list to it.
local function publish(run, step)
  -- A dead worker's step has queued once, so it goes first. Its time is 0, or claiming it would make the
  -- backlog that it passed look lost.
  local push, published = 'LPUSH', NOW
  if step.crashes then push, published = 'RPUSH', 0 end
  call(push, ARGV[1] .. '.' .. step.queue, message_for(run, step, published))
  call('ZADD', NS .. 'ready:' .. step.queue, NOW, step.id)
end

-- Whether the committing worker takes the step itself. handoff.lua replaces this.
local keep = function() return false end

local function enqueue(run, step)
  step.state = 'ready'
  if keep(run, step) then return end
  if is_bottleneck(step.queue) then stall(run, step) else unstall(run, step) end
  save_step(run, step)
  publish(run, step)
end

local function start_turn(run)
  enqueue(run, {id = run.id .. '-t' .. (run.turns + 1), kind = 'turn', queue = 'turns'})
end
