-- Sets a turn aside until its session's round of steps ahead has ended. It holds no worker meanwhile.
-- It also has a timer, which is all that scripts of format 1 can act on.
-- uses: commits

local step, run = fenced_step()
if not step then return 0 end
apply_changes(run, step)
step.awaits = true
set_aside(run, step, is_round_open(run.session) and input.delay or 0)
return 1
