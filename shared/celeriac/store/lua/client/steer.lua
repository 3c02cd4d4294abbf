-- Leaves a user message for the run's next turn.
-- uses: requests

local run = load_run(input.run)
if not run then return no_such_run() end
if was_done(run) then return 1 end
if run.finished then
  return refuse('state', 'Run ' .. run.id .. ' has ended (' .. run.status .. '): submit a new message to its session')
end
if run.summarizes then
  return refuse('state', 'Run ' .. run.id .. ' only summarizes: submit a new message to its session')
end
call('RPUSH', key(run.session, 'inbox:' .. run.id), ARGV[input.message])
mark_done(run)
return 1
