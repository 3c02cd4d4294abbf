-- Takes a worker off the list. Messages that it had taken may have gone with it, so the others look sooner.
-- uses: workers

local HURRY_MS = 3000

run_even_if_full()
call('HDEL', NS .. 'workers', input.name)
list_agents()
call('SET', NS .. 'hurry', 1, 'PX', HURRY_MS)
return 1
