-- Commits a tool call's result or a summary step's outcome.
-- uses: steps commits handoff

local step, run = fenced_step()
if not step then return refused(run) end
apply_changes(run, step)
if run.session == AHEAD then
  close_ahead(step, ARGV[input.part])
  return 1
end
if input.part then call('HSET', key(run.session, 'parts'), step.position, ARGV[input.part]) end
close_step(run, step)
return committed(run)
