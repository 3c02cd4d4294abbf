-- Ends a run and those that it delegated to. Returns 0 if it had ended already.
-- uses: steps runs

local run = load_run(input.run)
if not run then return no_such_run() end
if run.finished then return run.nonce == input.nonce and 1 or 0 end
run_even_if_full()
run.nonce = input.nonce
end_run(run, 'cancelled')
return 1
