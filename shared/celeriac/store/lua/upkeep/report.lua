-- Notes that a worker is alive, and which agents it knows.
-- uses: workers

run_even_if_full()
input.worker.expires = NOW + input.lease
call('HSET', NS .. 'workers', input.worker.name, cjson.encode(input.worker))
list_agents()
return 1
