-- Notes that a worker is alive, which agents it knows, and what else it offers.
-- uses: workers admission finishes

local OFFERS_KEPT_MS = 24 * 3600 * 1000
-- While agents files differ, an on_finish counts until no worker has named it for this long.
local ON_FINISH_KEPT_MS = 90000

local function save_profile(agent, profile)
  local stored = call('HGET', NS .. 'profiles', agent)
  local named_at = stored and cjson.decode(stored).on_finish
  if profile.on_finish then
    need_format_2()
    profile.on_finish = NOW
  elseif named_at and named_at > NOW - ON_FINISH_KEPT_MS then
    profile.on_finish = named_at
  end
  call('HSET', NS .. 'profiles', agent, cjson.encode(profile))
end

run_even_if_full()
input.worker.expires = NOW + input.lease
call('HSET', NS .. 'workers', input.worker.name, cjson.encode(input.worker))
call('ZADD', NS .. 'offers', NOW, 'worker ' .. input.worker.name)
take_stock(input.worker.expires, input.patience)
may_admit = true
if not input.profiles then return 1 end

for _, offer in ipairs(input.offers) do call('ZADD', NS .. 'offers', NOW, offer) end
for _, offer in ipairs(call('ZRANGEBYSCORE', NS .. 'offers', '-inf', NOW - OFFERS_KEPT_MS)) do
  call('ZREM', NS .. 'offers', offer)
  if string.sub(offer, 1, 6) == 'agent ' then call('HDEL', NS .. 'profiles', string.sub(offer, 7)) end
end
for agent, profile in pairs(input.profiles) do save_profile(agent, profile) end
for _, id in ipairs(call('SMEMBERS', NS .. 'unannounced')) do
  local run = load_run(id)
  if not run or try_to_announce(run) then call('SREM', NS .. 'unannounced', id) end
end
return 1
