-- Ends an attempt. The step runs again after the delay, and holds no worker meanwhile.
-- With an outage's name, it then waits for that to end.
-- uses: steps commits

local step, run = fenced_step()
if not step then return 0 end
apply_changes(run, step)
void_text(run, step)
step.failures, step.note = input.failures, input.note
set_aside(run, step, input.delay, input.outage and {name = input.outage, outage = true})
return 1
