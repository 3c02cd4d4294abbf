-- Lets a commit claim the run's next steps for the same worker, which saves round trips and a sync of the log.
-- `input.onward` is a `Bid` of terms.py.
-- uses: claims

local onward, kept = input.onward, {}
local waiting
-- Each step's token is this and its number. Tracing takes a token as a span's id, which has 16 hex digits.
local stem = onward and string.sub(onward.token, 1, 13)

-- Only a worker that still has a slot for every step that waits may skip the queue, so none is held up by it.
local function is_worker_free_for(queue)
  local is_ours = false
  for _, name in ipairs(onward.queues) do is_ours = is_ours or name == queue end
  if not is_ours then return false end
  if not waiting then
    waiting = 0
    for _, name in ipairs(onward.queues) do waiting = waiting + call('ZCARD', NS .. 'ready:' .. name) end
  end
  return waiting + #kept < onward.spare
end

if onward then
  keep = function(run, step)
    if #kept == onward.slots or run.id ~= string.match(input.step, '^[^-]*') then return false end
    -- A spent budget ends the run at the claim, and that should show as the turn's failure.
    if step.kind ~= 'tool' and (step.kind ~= 'turn' or find_overspent(run)) then return false end
    if not is_worker_free_for(step.queue) then return false end
    kept[#kept + 1] = step
    return true
  end
end

local function claims_of(run, steps)
  local claims = {}
  for i, step in ipairs(steps) do
    local claim = lease_step(run, step, onward)
    claim.message = message_for(run, step, NOW)
    claims[i] = named(claim)
  end
  return claims[1] and claims
end

-- What a commit returns: the claims of the steps that it kept, and else 1.
local function committed(run)
  for i, step in ipairs(kept) do take_step(run, step, onward, string.format('%s%03x', stem, i)) end
  return claims_of(run, kept) or 1
end

-- What a commit returns if its step is gone. After a dropped connection that may be its own doing.
local function refused(run)
  local won = {}
  for _, step in ipairs(onward and run and open_steps(run) or {}) do
    if step.token and string.sub(step.token, 1, #stem) == stem then won[#won + 1] = step end
  end
  return claims_of(run, won) or 0
end
