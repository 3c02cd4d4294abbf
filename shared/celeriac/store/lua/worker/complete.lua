-- Commits a tool call's result or a summary step's outcome.
-- uses: steps commits

local step, run = fenced_step()
if not step then return 0 end
apply_changes(run, step)
if run.session == AHEAD then
  close_ahead(step, ARGV[input.part])
  return 1
end
if input.part then call('HSET', key(run.session, 'parts'), step.position, ARGV[input.part]) end
close_step(run, step)
return 1
