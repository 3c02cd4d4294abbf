-- Ends a finish step.
-- uses: commits

local step, run = fenced_step()
if not step then return 0 end
remove_step(run, step)
return 1
