-- Ends the run with an error, and with what there is of an answer.
-- uses: steps runs commits

local step, run = fenced_step()
if not step then return 0 end
apply_changes(run, step)
save_step(run, step)
run.answer = input.answer
end_run(run, 'failed', ARGV[input.error])
return 1
