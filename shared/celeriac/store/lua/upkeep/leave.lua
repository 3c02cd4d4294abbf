-- Takes a worker off the list.
-- uses: workers

run_even_if_full()
call('HDEL', NS .. 'workers', input.name)
list_agents()
return 1
