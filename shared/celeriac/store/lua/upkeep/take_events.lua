-- Hands the events that a run's hooks have not seen to one worker, or nothing if there are none.
-- That worker has the run to itself until it comes back for more, or for a lease, so that events stay in order.
-- uses: events

local run = load_run(input.run)
if not run then return false end
local taken = run.taken or {}
if taken.nonce == input.nonce then
  run.hooked = taken.after -- The reply was lost with its connection.
elseif taken.by ~= input.taker and (taken.expires or 0) > NOW then
  return false
elseif call('SREM', NS .. 'unhooked', run.id) == 0 then
  run.taken = nil
  touch(run)
  return false
end
local page = read_events(run, run.hooked)
run.taken = {nonce = input.nonce, after = run.hooked, by = input.taker, expires = NOW + input.lease}
run.hooked = page.cursor
touch(run)
if not page.caught_up then call('SADD', NS .. 'unhooked', run.id) end
page.agent = run.agent
return named(page)
