-- Ends the run with its answer. A steering message that came in meanwhile earns one more turn.
-- uses: steps runs commits

local step, run = fenced_step()
if not step then return 0 end
apply_changes(run, step)
remove_step(run, step)
adapt_window(run)
if call('EXISTS', key(run.session, 'inbox:' .. run.id)) == 1 then
  start_turn(run)
else
  run.answer, run.output = input.answer, input.output and ARGV[input.output]
  end_run(run, 'completed')
end
return 1
