-- Hands the events that a run's hooks have not seen to one worker.
-- uses: events

local run = load_run(input.run)
if run and run.taken and run.taken.nonce == input.nonce then
  run.hooked = run.taken.after -- The reply was lost with its connection.
elseif call('SREM', NS .. 'unhooked', input.run) == 0 or not run then
  return false
end
local page = read_events(run, run.hooked)
run.hooked, run.taken = page.cursor, {nonce = input.nonce, after = run.hooked}
touch(run)
if not page.caught_up then call('SADD', NS .. 'unhooked', run.id) end
page.agent = run.agent
return named(page)
