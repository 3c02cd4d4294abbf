-- How a step gets to a worker: a permit of its turn, then a permit of its gate, then a queue.
-- States: approval, held, gate, ready, running, timer, child.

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
  save_step(run, step)
  publish(run, step)
end

local function start_turn(run)
  enqueue(run, {id = run.id .. '-t' .. (run.turns + 1), kind = 'turn', queue = 'turns'})
end

local MINUTE = 60000

local function gate_key(gate, name)
  return NS .. 'gate:' .. gate.name .. ':' .. name
end

-- Counts a call against its gate after its step has let go of it, until `expires`.
local function linger(gate, token, expires)
  local lingering = gate_key(gate, 'lingering')
  call('ZADD', lingering, expires, token)
  call('PEXPIRE', lingering, math.max(call('PTTL', lingering), expires - NOW, 1))
end

local function is_full(gate)
  local room = gate.limit - call('SCARD', gate_key(gate, 'holders'))
  if room <= 0 then return true end
  local lingering = call('ZRANGEBYSCORE', gate_key(gate, 'lingering'), '(' .. NOW, '+inf', 'WITHSCORES')
  if #lingering / 2 < room then return false end
  call('ZADD', NS .. 'due', lingering[2], 'gate:' .. gate.name)
  return true
end

-- Takes a permit if one is free. Where time alone can free one, the sweep comes back then.
local function enter_gate(step)
  local gate = step.gate
  if gate.limit and is_full(gate) then return false end
  if gate.rate then
    local starts = gate_key(gate, 'starts')
    call('ZREMRANGEBYSCORE', starts, '-inf', NOW - MINUTE)
    if call('ZCARD', starts) >= gate.rate then
      local oldest = call('ZRANGEBYSCORE', starts, '-inf', '(inf', 'WITHSCORES', 'LIMIT', 0, 1)[2]
      call('ZADD', NS .. 'due', (tonumber(oldest) or NOW) + MINUTE, 'gate:' .. gate.name)
      return false
    end
    -- The request is not timed until a worker makes it, so a slow queue cannot bunch requests.
    call('ZADD', starts, '+inf', step.id)
    call('PERSIST', starts)
  end
  call('SADD', gate_key(gate, 'holders'), step.id)
  step.admitted = true
  return true
end

local function stop_waking_if_empty(gate)
  if call('EXISTS', gate_key(gate, 'waiting')) == 0 then call('ZREM', NS .. 'due', 'gate:' .. gate.name) end
end

local function admit_waiting(gate)
  local waiting = gate_key(gate, 'waiting')
  while true do
    local id = call('LINDEX', waiting, 0)
    if not id then return end
    local step, run = load_step(id)
    if step and step.state == 'gate' then
      if not enter_gate(step) then return end
      enqueue(run, step)
    end
    call('LPOP', waiting)
    stop_waking_if_empty(gate)
  end
end

local function pass_gate(run, step)
  if step.admitted or (call('EXISTS', gate_key(step.gate, 'waiting')) == 0 and enter_gate(step)) then
    return true
  end
  step.state, step.token = 'gate', nil
  save_step(run, step)
  call('ZREM', NS .. 'due', step.id)
  call('RPUSH', gate_key(step.gate, 'waiting'), step.id)
  return false
end

local function leave_gate(step)
  local gate = step.gate
  if not gate then return end
  if step.admitted then
    call('SREM', gate_key(gate, 'holders'), step.id)
    call('ZREM', gate_key(gate, 'starts'), step.id)
    if call('EXISTS', gate_key(gate, 'holders')) == 0 then call('PEXPIRE', gate_key(gate, 'starts'), MINUTE) end
    step.admitted = nil
    admit_waiting(gate)
  elseif step.state == 'gate' then
    call('LREM', gate_key(gate, 'waiting'), 1, step.id)
    stop_waking_if_empty(gate)
  end
  -- A tool's gate is fixed. A model's is named on each attempt, which may use another model.
  if step.kind ~= 'tool' then step.gate = nil end
end

local function offer(run, step)
  if not step.gate or pass_gate(run, step) then enqueue(run, step) end
end

local function hold(run, step)
  step.state = 'held'
  save_step(run, step)
  call('RPUSH', key(run.session, 'held'), step.id)
end

local function take_permit(run, step)
  if run.permits == 0 then return hold(run, step) end
  run.permits, step.permit = run.permits - 1, true
  touch(run)
  offer(run, step)
end

local function void_text(run, step)
  if step.streamed then emit(run, 'text_reset', '{"text":""}') end
  step.streamed = nil
end

-- Takes the step from its worker, whose token is refused from here on.
local function set_aside(run, step, delay)
  leave_gate(step)
  step.token = nil
  if delay > 0 then
    step.state, step.wake = 'timer', NOW + delay
    save_step(run, step)
    call('ZADD', NS .. 'due', step.wake, step.id)
  else
    call('ZREM', NS .. 'due', step.id)
    offer(run, step)
  end
end

local function remove_step(run, step)
  call('HDEL', key(run.session, 'steps'), step.id)
  if step.kind ~= 'turn' then call('HDEL', key(run.session, 'payloads'), step.id) end
  call('ZREM', NS .. (step.state == 'ready' and 'ready:' .. step.queue or 'due'), step.id)
  leave_gate(step)
end

local function pass_permit_on(run, step)
  step.permit, run.permits = nil, run.permits + 1
  touch(run)
  local id = call('LPOP', key(run.session, 'held'))
  if id then take_permit(run, (load_step(id))) end
end

local function ask_approval(run, step)
  step.state = 'approval'
  save_step(run, step)
  emit(run, 'approval_requested', '{"execution_id":"' .. step.id .. '"}', step.origin)
end

-- Ends one step of a batch. Its permit goes to the next call at once, and the last step releases the next turn.
local function close_step(run, step)
  remove_step(run, step)
  run.open = run.open - 1
  touch(run)
  if run.open == 0 then
    start_turn(run)
  elseif step.permit then
    pass_permit_on(run, step)
  end
end

-- A call's error result, left open for its text. `blank` is that message without one, and is never parsed.
local function stub_of(blank)
  return string.sub(blank, 1, -2) .. ',"text":'
end

-- Answers a call that no worker will answer. `text` is a JSON string.
local function fail_call(run, step, text)
  call('HSET', key(run.session, 'transcript'), step.position, step.stub .. text .. '}')
  emit(run, 'tool_call', '{"phase":"error","execution_id":"' .. step.id .. '","duration_ms":'
    .. (NOW - (step.started or NOW)) .. '}', step.origin)
end
