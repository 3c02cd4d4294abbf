-- Gives a step to a worker under a lease, with all that the step needs. `terms` is `Terms` in terms.py.
-- uses: runs context charges

local function start_run(run, session)
  local is_request = not run.started
  run.status, run.resumed, run.started = 'running', NOW, run.started or NOW
  touch(run)
  local previous = stored_format == 2 and call('HGET', session, 'last_run')
  if previous and previous ~= run.id then forget_inputs(run.session, previous) end
  call('HSET', session, 'last_run', run.id)
  if is_request then emit(run, 'run_started', '{"agent_id":' .. cjson.encode(run.agent) .. '}') end
  charge_owed(run)
end

local function open_turn(run, step)
  local session, inbox = key(run.session, 'session'), key(run.session, 'inbox:' .. run.id)
  local is_request = not run.started
  if run.status == 'queued' then
    start_run(run, session)
  elseif is_unstarted(run, step) then
    run.started, run.resumed = NOW, NOW
    touch(run)
    if run.timeout then call('ZADD', NS .. 'due', NOW + run.timeout, run.id) end
  end
  local messages = call('LRANGE', inbox, 0, -1)
  for i, message in ipairs(messages) do
    local seq = call('HINCRBY', session, 'length', 1) - 1
    call('HSET', key(run.session, 'transcript'), seq, message)
    if i > 1 or not is_request then emit(run, 'steered', '{}', seq) end
  end
  if #messages > 0 then call('DEL', inbox) end
end

local function open_call(run, step)
  step.started = NOW
  local args = step.edited and call('HGET', key(run.session, 'payloads'), step.id .. ':args')
  local data = '{"phase":"start","execution_id":"' .. step.id .. '"' .. (args and ',"args":' .. args or '') .. '}'
  emit(run, 'tool_call', data, step.origin)
end

local function take_step(run, step, terms, token)
  if terms.traced and not run.traced and run.session ~= AHEAD and step.kind ~= 'finish' then
    run.traced = true
    touch(run)
  end
  if step.kind == 'turn' then
    open_turn(run, step)
  elseif step.kind == 'tool' and not step.started then
    open_call(run, step)
  end
  step.state, step.token, step.serial, step.holder = 'running', token, nil, terms.holder
  step.busy, step.awaits = terms.takes_turns, nil
  if step.busy then call('SADD', NS .. 'busy', step.id) end
  unstall(run, step)
  save_step(run, step)
end

-- Starts the lease. `origin` is the run that released a step ahead.
local function lease_step(run, step, terms, origin)
  call('ZADD', NS .. 'due', NOW + terms.lease, step.id)
  local payloads = key(run.session, 'payloads')
  local claim = {step = cjson.encode(step), now = NOW}
  if step.kind == 'finish' then
    claim.run = call('HGET', payloads, step.id)
    claim.answer = call('HGET', payloads, step.id .. ':answer')
    return claim
  end
  claim.run = cjson.encode(origin or run)
  claim.deps = run.deps and call('HGET', key(run.deps.session, 'session'), 'deps:' .. run.deps.run)
  if step.kind == 'turn' then
    claim.context = read_context(run.session, terms.cached)
    claim.parts = run.parts and call('HGETALL', key(run.session, 'parts'))
    claim.round, claim.may_start_ahead = read_round(run.session), may_start_ahead()
    claim.instructions = run.instructions and call('HGET', key(run.session, 'session'), 'instructions:' .. run.id)
  else
    claim.payload = call('HGET', payloads, step.id)
    claim.args = step.edited and call('HGET', payloads, step.id .. ':args')
    claim.answer = step.answered and call('HGET', payloads, step.id .. ':answer')
  end
  if step.kind ~= 'tool' then claim.outages = list_outages() end
  return claim
end
