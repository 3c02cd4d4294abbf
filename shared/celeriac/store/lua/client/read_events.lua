-- A page of a run's events for a client, and whether the run has ended. A follower also learns where to wait for
-- more, and has the run's text written at once.
-- uses: events text

-- Followers come back every five seconds.
local FOLLOWED_MS, RENEWED_BELOW_MS = 12000, 8000

local run = load_run(input.run)
if not run then return no_such_run() end
local page = read_events(run, input.after)
page.run_ended = run.finished ~= nil
if input.follow and not run.finished then
  local newest = call('XREVRANGE', key(run.session, 'events'), '+', '-', 'COUNT', 1)[1]
  page.session, page.newest = run.session, newest and newest[1] or '0-0'
  -- A full Redis refuses this, and can still be read.
  if call('PTTL', followed_key(run)) < RENEWED_BELOW_MS then
    redis.pcall('SET', followed_key(run), 1, 'PX', FOLLOWED_MS)
  end
end
return named(page)
