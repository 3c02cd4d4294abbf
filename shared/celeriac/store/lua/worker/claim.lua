-- Claims the step that a message names. Returns nothing for a duplicate.
-- uses: claims

-- A step ahead ends no run: where a budget is spent, that is left to the next turn.
local function is_wanted_ahead(step, origin)
  return origin and round_of(step) and not find_overspent(payer_of(step) or origin)
end

local step, run = load_step(input.step)
-- The same token again is this worker, asking once more after a dropped connection.
if not step or not (step.state == 'ready' or step.token == input.terms.token) then return false end

local origin = run.session == AHEAD and load_run(run.id)

if step.state == 'ready' then
  -- After Redis's clock has stepped back, a message's own time would pass the messages behind it.
  local listed = tonumber(call('ZSCORE', NS .. 'ready:' .. step.queue, step.id)) or NOW
  call('ZADD', NS .. 'consumed', 'GT', math.min(input.published, listed, NOW), step.queue)
  if run.session == AHEAD then
    if not is_wanted_ahead(step, origin) then
      close_ahead(step)
      return false
    end
  elseif step.kind ~= 'finish' and step.kind ~= 'tool' and end_if_overspent(run) then
    return false
  end
  take_step(run, step, input.terms, input.terms.token)
  call('ZREM', NS .. 'ready:' .. step.queue, step.id)
end
local claim = lease_step(run, step, input.terms, origin)
if run.session == AHEAD and not origin then return false end
return named(claim)
