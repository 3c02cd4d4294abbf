-- Gives a ready step to a worker under a lease, with all that the step needs. Returns nothing for a duplicate.
-- uses: steps runs context

local function open_turn(run)
  local session, inbox = key(run.session, 'session'), key(run.session, 'inbox:' .. run.id)
  local is_request = not run.started
  if run.status == 'queued' then
    run.status, run.resumed, run.started = 'running', NOW, run.started or NOW
    touch(run)
    call('HSET', session, 'last_run', run.id)
    if is_request then emit(run, 'run_started', '{"agent_id":' .. cjson.encode(run.agent) .. '}') end
  end
  local messages = call('LRANGE', inbox, 0, -1)
  for i, message in ipairs(messages) do
    local seq = call('HINCRBY', session, 'length', 1) - 1
    call('HSET', key(run.session, 'transcript'), seq, message)
    if i > 1 or not is_request then emit(run, 'steered', '{}', seq) end
  end
  if #messages > 0 then call('DEL', inbox) end
end

local step, run = load_step(input.step)
-- The same token again is this worker, asking once more after a dropped connection.
if not step or not (step.state == 'ready' or step.token == input.token) then return false end

if step.state == 'ready' then
  -- After Redis's clock has stepped back, a message's own time would pass the messages behind it.
  local listed = tonumber(call('ZSCORE', NS .. 'ready:' .. step.queue, step.id)) or NOW
  call('ZADD', NS .. 'consumed', 'GT', math.min(input.published, listed, NOW), step.queue)
  if step.kind ~= 'tool' and end_if_overspent(run) then return false end
  if input.traced and not run.traced then
    run.traced = true
    touch(run)
  end
  if step.kind == 'turn' then
    open_turn(run)
  elseif step.kind == 'tool' and not step.started then
    step.started = NOW
    emit(run, 'tool_call', '{"phase":"start","execution_id":"' .. step.id .. '"}', step.origin)
  end
  step.state, step.token, step.serial, step.holder = 'running', input.token, nil, input.holder
  save_step(run, step)
  call('ZREM', NS .. 'ready:' .. step.queue, step.id)
end
call('ZADD', NS .. 'due', NOW + input.lease, step.id)

local claim = {run = cjson.encode(run), step = cjson.encode(step), now = NOW}
if step.kind == 'turn' then
  claim.context = read_context(run.session, input.cached)
  claim.parts = run.parts and call('HGETALL', key(run.session, 'parts'))
else
  claim.payload = call('HGET', key(run.session, 'payloads'), step.id)
end
return named(claim)
