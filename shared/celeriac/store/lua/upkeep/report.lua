-- Notes that a worker is alive, which agents it knows, and what else it offers.
-- uses: workers

run_even_if_full()
input.worker.expires = NOW + input.lease
call('HSET', NS .. 'workers', input.worker.name, cjson.encode(input.worker))
list_agents()
for _, offer in ipairs(input.offers) do call('ZADD', NS .. 'offers', NOW, offer) end
call('ZREMRANGEBYSCORE', NS .. 'offers', '-inf', NOW - 24 * 3600 * 1000)
return 1
