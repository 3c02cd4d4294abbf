-- Describes one run, or the newest runs of a session or of the deployment: record, wait and answer.
-- uses: waits

local WAITS = {approval = 'approval', timer = 'retry', gate = 'limit'}

-- A run waits when none of its steps is with a worker or on its way to one.
local function wait_of(run)
  local wait = {}
  for _, leaf in ipairs(run.finished and {} or leaf_steps(run, {})) do
    local step = leaf.step
    if step.state == 'ready' or step.state == 'running' then return {} end
    local is_passed_on = step.state == 'timer' and step.note and step.note.passes
    if wait.reason ~= 'approval' then wait.reason = is_passed_on and 'worker' or WAITS[step.state] or wait.reason end
    if step.state == 'timer' then wait.wake = math.min(wait.wake or step.wake, step.wake) end
  end
  return wait
end

local ids = {input.run}
if input.run then
  if not load_run(input.run) then return no_such_run() end
elseif input.session then
  local oldest_first = call('LRANGE', key(input.session, 'runs'), -input.count, -1)
  for i, id in ipairs(oldest_first) do ids[#oldest_first + 1 - i] = id end
else
  ids = call('ZREVRANGE', NS .. 'recent', 0, input.count - 1)
end
local found = {}
for i, id in ipairs(ids) do
  local run = load_run(id)
  local answer = input.answer and run.answer and call('HGET', key(run.session, 'transcript'), run.answer)
  local wait = wait_of(run)
  found[i] = named({run = cjson.encode(run), waiting_for = wait.reason, wake = wait.wake, answer = answer})
end
return found
