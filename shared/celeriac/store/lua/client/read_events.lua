-- A page of a run's events for a client, and whether the run has ended.
-- uses: events

local run = load_run(input.run)
if not run then return no_such_run() end
local page = read_events(run, input.after)
page.run_ended = run.finished ~= nil
return named(page)
