-- A page of a run's events for a client, and whether the run has ended.
-- uses: events

local run = load_run(input.run)
if not run then return no_such_run() end
local events, messages, cursor, all = read_events(run, input.after)
return {events, messages, cursor, all and 1 or 0, run.finished and 1 or 0}
