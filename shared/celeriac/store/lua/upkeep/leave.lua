-- Takes a worker off the list. Messages that it had taken may have gone with it, so the others look sooner.
-- uses: workers

local HURRY_MS = 3000

run_even_if_full()
call('HDEL', NS .. 'workers', input.name)
if load_room() then take_stock(room.expires, room.patience) else take_stock(0, 0) end
hurry(HURRY_MS)
return 1
