-- Writes a running step's changes so far; the worker keeps the step.
-- uses: steps runs commits

local step, run = fenced_step()
if not step then return 0 end
if was_applied(step) then return 1 end
apply_changes(run, step)
step.serial = input.serial
save_step(run, step)
-- A retried run was claimed with no budget, and may have spent the one that it is given here.
if input.run and (input.run.max_tokens or input.run.max_cost) and end_if_overspent(run) then return 0 end
return 1
