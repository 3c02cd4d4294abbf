-- Decides when a run starts. New runs wait here, not in a queue, so that the steps of started runs come first.
--
-- A run is let in when a worker of the turns queue has a free slot for it, and its agent's window is open.
-- The window bounds the agent's opening runs and stalled steps (room.lua). It grows while nothing is stalled
-- for long, and shrinks otherwise, so it settles on what the agent's slowest resource can take.
--
-- The runs of one agent, priority and fairness key form a lane. Lanes go by priority, and then take turns.
--   lines            set   agents that have waiting runs
--   waiting:<agent>  zset  its waiting runs, by the time since when
--   line:<agent>     zset  the places of its lanes, by minus their priority. A place is its number and the lane
--   lane:<lane>      zset  a lane's runs, in order
--   places           hash  lane -> its place; served, how many runs have been let in; count, how many have come
--   window:<agent>   hash  size, and the queue or gate that last held a step up; expires
-- uses: messages

local LEAST_FIRST_WINDOW, LEAST_WINDOW, WINDOW_WITHOUT_WORKERS = 4, 2, 16
local LATE_MS = 100
-- Until something has held a step up, a first turn counts only this long: a slow model is no reason to wait.
local OPENING_MS = 1000
local WINDOW_KEPT_MS = 60000
local MOST_AT_ONCE = 500

local function profile_of(agent)
  local profile = call('HGET', NS .. 'profiles', agent)
  return profile and cjson.decode(profile) or {queues = {}}
end

local function first_window(agent)
  local profile = profile_of(agent)
  local size = math.min(room.slots.turns or 0, profile.narrowest or math.huge)
  for _, queue in ipairs(profile.queues) do
    if not room.shared[queue] then size = math.min(size, room.slots[queue] or WINDOW_WITHOUT_WORKERS) end
  end
  return math.max(size, LEAST_FIRST_WINDOW)
end

-- The window's size, how much of it is taken, and what last held a step up.
local function measure_window(agent)
  local window = call('HMGET', NS .. 'window:' .. agent, 'size', 'bottleneck')
  local taken = call('ZCARD', NS .. 'stalled:' .. agent)
    + call('ZCOUNT', NS .. 'opening:' .. agent, window[2] and '-inf' or NOW - OPENING_MS, '+inf')
  return tonumber(window[1]) or first_window(agent), taken, window[2]
end

-- Called when a run has shown what it needs: as a rule at the end of its first turn, before its calls are released.
local function adapt_window(run)
  if not run.opening then return end
  stop_opening(run)
  if not load_room() or call('SISMEMBER', NS .. 'lines', run.agent) == 0 then return end
  local window, stalled = NS .. 'window:' .. run.agent, NS .. 'stalled:' .. run.agent
  local size, taken, bottleneck = measure_window(run.agent)
  local late = call('ZCOUNT', stalled, '-inf', NOW - LATE_MS)
  -- With a quick model many runs get through before any step is late, so growth looks at all that are stalled.
  if late == 0 and call('ZCARD', stalled) <= size / 4 and taken + 1 >= size / 2 then
    -- What holds a delegate up shows some steps later, and a window that doubled meanwhile would be far too wide.
    local growth = profile_of(run.agent).delegates and 1 / size or bottleneck and 0.5 or 1
    size = math.min(size + growth, math.max(room.slots.turns or 0, LEAST_FIRST_WINDOW))
  elseif late > math.max(1, size * 0.4) then
    size = math.max(size - 1, LEAST_WINDOW)
  end
  if late > 0 then
    local step = load_step(call('ZRANGE', stalled, 0, 0)[1])
    call('HSET', window, 'bottleneck', step and step.state == 'ready' and step.queue or '')
  end
  call('HSET', window, 'size', size)
  call('PEXPIRE', window, WINDOW_KEPT_MS)
end

local function is_open(agent)
  if is_away(agent) then return false end
  local size, taken = measure_window(agent)
  return taken + 1 <= size
end

local function free_slots()
  if not load_room() then return 0 end
  local free = (room.slots.turns or 0) - call('SCARD', NS .. 'busy')
  for queue in pairs(room.shared) do free = free - call('ZCARD', NS .. 'ready:' .. queue) end
  return free
end

local function let_in(run)
  run.opening = run.turns + 1
  touch(run)
  call('ZADD', NS .. 'opening:' .. run.agent, NOW, run.id)
  start_turn(run)
end

local function lane_of(run)
  return (run.priority or 0) .. ' ' .. (run.fairness or '') .. ' ' .. run.agent
end

local function place_lane(agent, lane, rank, number)
  local place = string.format('%015.0f%015.0f', number, call('HINCRBY', NS .. 'places', 'count', 1)) .. lane
  call('HSET', NS .. 'places', lane, place)
  call('ZADD', NS .. 'line:' .. agent, rank, place)
end

local function drop_place(agent, lane)
  call('ZREM', NS .. 'line:' .. agent, call('HGET', NS .. 'places', lane) or '')
  call('HDEL', NS .. 'places', lane)
end

local function leave_lane(agent, lane, run_id)
  call('ZREM', NS .. 'waiting:' .. agent, run_id)
  call('ZREM', NS .. 'lane:' .. lane, run_id)
  if call('EXISTS', NS .. 'lane:' .. lane) == 1 then return end
  drop_place(agent, lane)
  if call('EXISTS', NS .. 'line:' .. agent) == 0 then call('SREM', NS .. 'lines', agent) end
  if call('EXISTS', NS .. 'lines') == 0 then call('DEL', NS .. 'places') end
end

local function leave_line(run)
  if run.lined then leave_lane(run.agent, lane_of(run), run.id) end
  run.lined = nil
end

-- For a run that has come to the head of its session.
local function line_up(run)
  if (run.not_before or 0) > NOW then return call('ZADD', NS .. 'due', run.not_before, run.id) end
  run.not_before = nil
  touch(run)
  -- Workers of format 1 let nothing in, and do not say how much room they have.
  if not load_room() and stored_format ~= 2 and call('ZCOUNT', NS .. 'agents', NOW, '+inf') > 0 then
    return start_turn(run)
  end
  if call('EXISTS', NS .. 'lines') == 0 and free_slots() > 0 and is_open(run.agent) then return let_in(run) end
  local lane = lane_of(run)
  if call('EXISTS', NS .. 'lane:' .. lane) == 0 then
    -- A lane that was just served goes to an even number, so this one is ahead of it and behind the others.
    local served = tonumber(call('HGET', NS .. 'places', 'served')) or 0
    place_lane(run.agent, lane, 0 - (run.priority or 0), 2 * served + 1)
  end
  call('ZADD', NS .. 'lane:' .. lane, call('HINCRBY', NS .. 'places', 'count', 1), run.id)
  call('ZADD', NS .. 'waiting:' .. run.agent, NOW, run.id)
  call('SADD', NS .. 'lines', run.agent)
  run.lined, may_admit = true, true
end

local function head_of(agent)
  local first = call('ZRANGE', NS .. 'line:' .. agent, 0, 0, 'WITHSCORES')
  return first[1] and {agent = agent, place = first[1], rank = tonumber(first[2])}
end

local function serve(head)
  local lane = string.sub(head.place, 31)
  local id = call('ZRANGE', NS .. 'lane:' .. lane, 0, 0)[1]
  drop_place(head.agent, lane)
  place_lane(head.agent, lane, head.rank, 2 * call('HINCRBY', NS .. 'places', 'served', 1) + 2)
  leave_lane(head.agent, lane, id)
  local run = load_run(id)
  -- A script of format 1 ends or deletes a run without taking it out of its lane.
  if not (run and run.lined and not run.finished) then return false end
  run.lined = nil
  let_in(run)
  return true
end

local function admit()
  if call('EXISTS', NS .. 'lines') == 0 then return end
  local free = math.min(free_slots(), MOST_AT_ONCE)
  if free <= 0 then return end
  local heads = {}
  for _, agent in ipairs(call('SMEMBERS', NS .. 'lines')) do heads[agent] = head_of(agent) end
  for _ = 1, 2 * MOST_AT_ONCE do
    local best
    for _, head in pairs(heads) do
      if not best or head.rank < best.rank or (head.rank == best.rank and head.place < best.place) then best = head end
    end
    if not best or free == 0 then return end
    local open = is_open(best.agent)
    if open and serve(best) then free = free - 1 end
    heads[best.agent] = open and head_of(best.agent) or nil
  end
end

settle = function()
  if may_admit then admit() end
end
