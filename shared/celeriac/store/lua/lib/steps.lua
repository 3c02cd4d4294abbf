-- How a step gets to a worker: a permit of its turn, then a permit of its gate, then a queue.
-- States: approval, held, gate, ready, running, timer, child, deferred.
-- uses: gates text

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

-- Ends an attempt. The step is offered again after `delay`, at `gate` if one is given.
local function set_aside(run, step, delay, gate)
  leave_gate(step)
  release(step)
  step.gate, step.probe = gate or step.gate, nil
  if delay > 0 then
    step.state, step.wake = 'timer', NOW + delay
    save_step(run, step)
    call('ZADD', NS .. 'due', step.wake, step.id)
    stop_opening(run)
  else
    call('ZREM', NS .. 'due', step.id)
    offer(run, step)
  end
end

local function remove_step(run, step)
  call('HDEL', key(run.session, 'steps'), step.id)
  if step.kind ~= 'turn' then
    call('HDEL', key(run.session, 'payloads'), step.id, step.id .. ':args', step.id .. ':answer')
  end
  call('ZREM', NS .. (step.state == 'ready' and 'ready:' .. step.queue or 'due'), step.id)
  leave_gate(step)
  unstall(run, step)
  release(step)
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
  call('ZADD', NS .. 'approvals', run.created, run.id)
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

-- Brings a deferred call back to a worker, which makes a result of its answer. Doing that twice does no harm.
local function bring_back(run, step)
  call('ZREM', NS .. 'due', step.id)
  step.gate, step.idempotent = nil, true
  enqueue(run, step)
end

-- A run whose very first request waits at a gate has not really started, so its time does not count yet.
local function is_unstarted(run, step)
  return run.turns == 0 and step.kind == 'turn' and step.gate and (step.failures or 0) == 0
end
