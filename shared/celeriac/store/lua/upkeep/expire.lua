-- Deletes a few sessions that have been idle for too long, and returns how many it looked at.
-- uses: steps runs sessions

-- A client can carry on the session of a delegated run, which is deleted with its parent's.
local function children_last_active(session)
  local latest = 0
  for _, child in ipairs(call('SMEMBERS', key(session, 'children'))) do
    if call('EXISTS', key(child, 'queue')) == 1 then return NOW end
    local run = load_run(call('HGET', key(child, 'session'), 'last_run') or child)
    latest = math.max(latest, run and run.finished or 0, children_last_active(child))
  end
  return latest
end

local cutoff = NOW - math.max(input.retention, 1)
local sessions = call('ZRANGEBYSCORE', NS .. 'idle', '-inf', cutoff, 'LIMIT', 0, 50)
if #sessions > 0 then run_even_if_full() end
for _, session in ipairs(sessions) do
  local active = children_last_active(session)
  if active > 0 and active > cutoff then call('ZADD', NS .. 'idle', active, session) else delete_session(session) end
end
return #sessions
