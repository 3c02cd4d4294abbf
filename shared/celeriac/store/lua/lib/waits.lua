-- What a run waits for.
-- uses: room outages

-- The open steps of a run and of the runs that it has delegated to.
local function leaf_steps(run, found)
  for _, step in ipairs(open_steps(run)) do
    if step.state == 'child' then
      leaf_steps(load_run(step.child), found)
    else
      found[#found + 1] = {step = step, run = run}
    end
  end
  return found
end

local REASONS = {approval = 'approval', deferred = 'result', timer = 'retry', gate = 'limit'}
-- Of several reasons, the one that a person can act on is given.
local URGENCY = {approval = 2, result = 1}

-- Why the step waits, and until when.
local function reason_of(step)
  if step.state == 'timer' then return step.note and step.note.passes and 'worker' or 'retry', step.wake end
  if step.state == 'gate' and step.gate.outage then return 'retry', select(2, is_down(step.gate.name)) or nil end
  return REASONS[step.state]
end

local line_reasons = {}

-- Why the agent's runs are not let in, where that is more than a lack of slots.
local function reason_of_line(agent)
  if not line_reasons[agent] then
    local oldest = call('ZRANGE', NS .. 'stalled:' .. agent, 0, 0)[1]
    local step = oldest and load_step(oldest)
    line_reasons[agent] = is_away(agent) and {'worker'} or step and step.state == 'gate' and {reason_of(step)} or {}
  end
  return line_reasons[agent][1], line_reasons[agent][2]
end

-- A turn that awaits the steps ahead waits for whatever they do.
local function awaited_steps(run)
  local steps = {}
  for _, leaf in ipairs(leaf_steps(run, {})) do
    local round = leaf.step.awaits and call('HGET', key(leaf.run.session, 'session'), 'ahead')
    if not leaf.step.awaits then steps[#steps + 1] = leaf.step end
    for id in pairs(round and cjson.decode(round).open or {}) do steps[#steps + 1] = load_step(id) or nil end
  end
  return steps
end

-- A run waits when none of its steps is with a worker or on its way to one.
local function wait_of(run)
  if run.finished then return end
  if run.lined then return reason_of_line(run.agent) end
  local reason, wake
  for _, step in ipairs(awaited_steps(run)) do
    if step.state == 'ready' or step.state == 'running' then return end
    local why, at = reason_of(step)
    if why and (URGENCY[why] or 0) >= (URGENCY[reason or ''] or 0) then reason = why end
    if at then wake = math.min(wake or at, at) end
  end
  return reason, wake
end

local function standing_of(run)
  local reason, wake = wait_of(run)
  return {run = cjson.encode(run), waiting_for = reason, wake = wake}
end
