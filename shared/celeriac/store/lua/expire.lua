-- Deletes a few sessions that have been idle for too long, and returns how many.
-- uses: steps runs sessions

local sessions = call('ZRANGEBYSCORE', NS .. 'idle', '-inf', NOW - input.retention, 'LIMIT', 0, 50)
if #sessions > 0 then run_even_if_full() end
for _, session in ipairs(sessions) do delete_session(session) end
return #sessions
