-- Hands the events that a run's hooks have not seen to one worker.
-- uses: events

local run = load_run(input.run)
if call('SREM', NS .. 'unhooked', input.run) == 0 or not run then return false end
local events, messages, cursor, all = read_events(run, run.hooked)
run.hooked = cursor
touch(run)
if not all then call('SADD', NS .. 'unhooked', run.id) end
return {events, messages, run.agent, all and 1 or 0}
