-- Lets a commit claim the run's next step for the same worker, which saves a round trip and a sync of the log.
-- `input.onward` has the terms of that claim, the worker's `queues`, and how many slots it has to `spare`.
-- uses: claims

local onward, kept = input.onward, nil

-- Only a worker with a slot for every step that waits may skip the queue, so none is held up by it.
local function may_keep(run, step)
  if kept or run.id ~= string.match(input.step, '^[^-]*') then return false end
  -- A spent budget ends the run at the claim, and that should show as the turn's failure.
  if step.kind ~= 'tool' and (step.kind ~= 'turn' or find_overspent(run)) then return false end
  local waiting, is_ours = 0, false
  for _, queue in ipairs(onward.queues) do is_ours = is_ours or queue == step.queue end
  if not is_ours then return false end
  for _, queue in ipairs(onward.queues) do waiting = waiting + call('ZCARD', NS .. 'ready:' .. queue) end
  return waiting < onward.spare
end

if onward then
  keep = function(run, step)
    if may_keep(run, step) then kept = step end
    return kept == step
  end
end

local function claim_onward(run, step)
  local claim = lease_step(run, step, onward)
  claim.message = message_for(run, step, NOW)
  return named(claim)
end

-- What a commit returns: the next step's claim if it kept one, and else 1.
local function committed(run)
  if not kept then return 1 end
  take_step(run, kept, onward)
  return claim_onward(run, kept)
end

-- What a commit returns if its step is gone. After a dropped connection that may be its own doing.
local function refused(run)
  for _, step in ipairs(onward and run and open_steps(run) or {}) do
    if step.token == onward.token then return claim_onward(run, step) end
  end
  return 0
end
