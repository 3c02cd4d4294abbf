-- How a run begins and ends.
-- uses: steps admission finishes ahead

local function create_run(run, prompt)
  run.status, run.created, run.turns, run.tool_calls, run.usage = 'queued', NOW, 0, 0, {}
  call('ZADD', NS .. 'recent', NOW, run.id)
  call('HINCRBY', NS .. 'tallies', 'runs', 1)
  if not stored_format then call('SET', NS .. 'format', 1) end
  call('SADD', NS .. 'queues', 'turns')
  call('ZREM', NS .. 'idle', run.session)
  call('RPUSH', key(run.session, 'runs'), run.id)
  if prompt then call('RPUSH', key(run.session, 'inbox:' .. run.id), prompt) end
  touch(run)
  if call('RPUSH', key(run.session, 'queue'), run.id) > 1 then return end
  -- A delegated run is the work of one that has started.
  if run.parent then start_turn(run) else line_up(run) end
end

-- For a run that cannot go on any more.
local function forget_inputs(session, run_id)
  call('HDEL', key(session, 'session'), 'deps:' .. run_id, 'instructions:' .. run_id)
end

-- No worker need be there when a run ends, so its span waits for one. The list is capped in case none comes.
local function leave_span(run)
  local ended = NS .. 'ended'
  call('RPUSH', ended, cjson.encode({
    id = run.id, agent = run.agent, session = run.session, trace = run.trace, status = run.status, usage = run.usage,
    created = run.created, started = run.started, resumed = run.resumed, finished = run.finished,
  }))
  call('LTRIM', ended, -10000, -1)
  run.traced = nil
end

-- Redis sets 4 KB aside for a stream's last node, and a copy has no such slack. A user may lack these commands:
-- in lower case, they are not among those that workers insist on.
local function shrink_events(session)
  local events, copy = key(session, 'events'), key(session, 'events:copy')
  local length = redis.pcall('xlen', events)
  if type(length) ~= 'number' or length > 100 or redis.pcall('copy', events, copy) ~= 1 then return end
  if redis.pcall('rename', copy, events).err then call('DEL', copy) end
end

-- `reason` is a JSON string.
local function end_run(run, status, reason)
  local session = run.session
  local queue = key(session, 'queue')
  local active = call('LINDEX', queue, 0) == run.id
  local steps = open_steps(run)
  if steps[1] and steps[1].kind == 'turn' and steps[1].token then
    -- Its worker then tries to write its text, and so learns of the end before the heartbeat does.
    call('SET', followed_key(run), 1, 'PX', 1000)
  else
    call('DEL', followed_key(run))
  end
  -- Waiting steps go first, or a permit that a running one frees could be handed to them.
  for _, step in ipairs(steps) do
    if step.state == 'gate' then remove_step(run, step) end
  end
  for _, step in ipairs(steps) do
    if step.kind == 'tool' and step.admitted and step.token then
      -- The call may be running. Its worker frees the permit when it has ended.
      linger(step.gate, step.token, tonumber(call('ZSCORE', NS .. 'due', step.id)) or NOW)
    end
    if step.state == 'approval' then call('ZREM', NS .. 'approvals', run.id) end
    remove_step(run, step)
    void_text(run, step)
    if step.kind == 'tool' then
      fail_call(run, step, step.started
        and '"Error: the run ended while this call was in progress. Its outcome is unknown."'
        or '"Error: the run ended before this call started. It did not run."')
    end
    local child = step.child and load_run(step.child)
    if child and not child.finished then end_run(child, 'cancelled', '"The run that delegated to it ended"') end
  end
  -- Work ahead goes on only where a later run is likely, and nobody has called a halt.
  if active and (status ~= 'completed' or run.parent) and is_round_open(session) then drop_round(session) end
  if run.parts then call('DEL', key(session, 'parts')) end
  if #steps > 0 then call('DEL', key(session, 'held')) end
  if run.timeout or run.not_before then call('ZREM', NS .. 'due', run.id) end
  leave_line(run)
  stop_opening(run)
  if status ~= 'failed' and (run.deps or run.instructions) then forget_inputs(session, run.id) end
  run.status, run.error, run.finished = status, reason, NOW
  run.open, run.permits, run.parts, run.state = nil, nil, nil, nil
  emit(run, 'run_finished', '{"status":"' .. status .. '","error":' .. (reason or 'null') .. '}', run.answer)
  shrink_events(session)
  call('XADD', key(session, 'done:' .. run.id), '*', 'r', run.id)
  call('PEXPIRE', key(session, 'done:' .. run.id), 2000)
  call('HINCRBY', NS .. 'totals', 'runs_' .. status, 1)
  call('HINCRBY', NS .. 'tallies', 'ended', 1)
  if run.traced then leave_span(run) end
  if not try_to_announce(run) and status == 'cancelled' then call('SADD', NS .. 'unannounced', run.id) end

  call('LREM', queue, 1, run.id)
  local following = call('LINDEX', queue, 0)
  if following then
    if active then line_up(load_run(following)) end
  elseif call('HEXISTS', key(session, 'session'), 'parent') == 0 then
    call('ZADD', NS .. 'idle', NOW, session)
  end
  if run.parent then
    local step, parent = load_step(run.parent_step)
    if step and step.state == 'child' then enqueue(parent, step) end
  end
end

-- The run, or the ancestor, whose budget is spent, and how.
local function find_overspent(run)
  while run do
    local tokens, cost = (run.usage.input_tokens or 0) + (run.usage.output_tokens or 0), run.usage.cost or 0
    local reason
    if run.max_tokens and tokens >= run.max_tokens then
      reason = '"Used ' .. tokens .. ' tokens; limits.max_total_tokens is ' .. run.max_tokens .. '"'
    elseif run.max_cost and cost >= run.max_cost then
      reason = '"Spent $' .. string.format('%.6g', cost) .. '; limits.max_cost is ' .. run.max_cost .. '"'
    end
    if reason then return run, reason end
    run = run.parent and load_run(run.parent)
  end
end

-- Fails that run. Returns whether there was one.
local function end_if_overspent(run)
  local spent, reason = find_overspent(run)
  if spent then end_run(spent, 'failed', reason) end
  return spent ~= nil
end
