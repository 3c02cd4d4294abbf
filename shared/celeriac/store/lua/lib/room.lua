-- What admission.lua needs to know of the work in progress.
--   busy             set   steps that workers of the turns queue are running
--   opening:<agent>  zset  runs that were let in and have not finished a turn, by the time that they were let in
--   stalled:<agent>  zset  steps that wait at a gate or for workers that take no turns, by the time since when

local may_admit = false
local room

-- The live workers: `slots` by queue, the queues that are `shared` with turns, and whether they are `mixed` with
-- workers of format 1. False if none reports.
local function load_room()
  if room == nil then
    room = call('GET', NS .. 'room')
    room = room and cjson.decode(room)
    if room and room.expires < NOW then room = false end
  end
  return room
end

-- A delegated run never waits to start, so its steps hold back the agent whose run did.
local function stalled_key(run)
  return NS .. 'stalled:' .. (run.ancestors and run.ancestors[1] or run.agent)
end

local function stall(run, step)
  if run.session == FINISHES or run.session == AHEAD then return end
  step.stalled = true
  call('ZADD', stalled_key(run), 'NX', NOW, step.id)
end

local function unstall(run, step)
  if not step.stalled then return end
  step.stalled, may_admit = nil, true
  call('ZREM', stalled_key(run), step.id)
end

-- Waiting for summaries that nobody makes is like waiting for a person: it holds up no other run.
local function is_bottleneck(queue)
  if queue == 'turns' or not load_room() or room.shared[queue] then return false end
  return queue ~= 'summaries' or room.slots[queue] ~= nil
end

local function stop_opening(run)
  if not run.opening then return end
  run.opening, may_admit = nil, true
  touch(run)
  call('ZREM', NS .. 'opening:' .. run.agent, run.id)
end

-- Takes a step from its worker, whose token is refused from here on.
local function release(step)
  if step.busy then call('SREM', NS .. 'busy', step.id) end
  step.token, step.holder, step.busy, may_admit = nil, nil, nil, true
end

-- Whether the workers that have the agent have gone only lately, as in a deploy, while others are there.
local function is_away(agent)
  if not load_room() or (tonumber(call('ZSCORE', NS .. 'agents', agent)) or 0) >= NOW then return false end
  return (tonumber(call('ZSCORE', NS .. 'offers', 'agent ' .. agent)) or 0) >= NOW - room.patience
end
