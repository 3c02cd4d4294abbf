-- Ends the run with an error, and with what there is of an answer. A step ahead ends only itself.
-- uses: steps runs commits

local step, run = fenced_step()
if not step then return 0 end
apply_changes(run, step)
if run.session == AHEAD then
  close_ahead(step)
  return 1
end
save_step(run, step)
run.answer = input.answer
end_run(run, 'failed', ARGV[input.error])
return 1
