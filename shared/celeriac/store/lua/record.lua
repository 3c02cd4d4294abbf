-- Writes a running step's changes so far; the worker keeps the step.
-- uses: steps commits

local step, run = fenced_step()
if not step then return 0 end
-- The serial number makes a repeat after a dropped connection harmless.
if step.serial ~= input.serial then
  apply_changes(run, step)
  step.serial = input.serial
  save_step(run, step)
end
return 1
