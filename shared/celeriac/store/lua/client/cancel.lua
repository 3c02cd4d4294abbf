-- Ends a run and those that it delegated to. Returns 0 if it had ended already.
-- uses: steps runs requests

local run = load_run(input.run)
if not run then return no_such_run() end
if run.finished then return was_done(run) and 1 or 0 end
run_even_if_full()
mark_done(run)
end_run(run, 'cancelled')
return 1
