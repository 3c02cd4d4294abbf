-- Limits across the cluster. A step that finds its gate closed waits in line, and holds no worker.
--   gate:<name>:holders    set   steps that hold a permit
--   gate:<name>:lingering  zset  calls that were given up but still run, by the end of their lease
--   gate:<name>:waiting    list  steps that wait for a permit
--   gate:<name>:starts     zset  requests of the last minute
--   gate:<name>:tokens     hash  second -> tokens, for the last minute
-- uses: messages outages

local MINUTE = 60000

local function gate_key(gate, name)
  return NS .. 'gate:' .. gate.name .. ':' .. name
end

-- Counts a call against its gate after its step has let go of it, until `expires`.
local function linger(gate, token, expires)
  local lingering = gate_key(gate, 'lingering')
  call('ZADD', lingering, expires, token)
  call('PEXPIRE', lingering, math.max(call('PTTL', lingering), expires - NOW, 1))
end

local function count_tokens(gate, second, amount)
  local tokens = gate_key(gate, 'tokens')
  call('HINCRBY', tokens, second, amount)
  call('PEXPIRE', tokens, MINUTE + 1000)
end

-- Counts the step's request as `amount` tokens at this moment, in place of what it was counted as.
local function weigh(step, amount)
  if step.weighed then count_tokens(step.gate, step.weighed, 0 - step.weight) end
  step.weighed, step.weight = math.floor(NOW / 1000), amount
  count_tokens(step.gate, step.weighed, amount)
end

-- Each of these says whether its limit is in the way, and if time alone will change that, when.

local function is_full(gate)
  local free = gate.limit - call('SCARD', gate_key(gate, 'holders'))
  if free <= 0 then return true end
  local lingering = call('ZRANGEBYSCORE', gate_key(gate, 'lingering'), '(' .. NOW, '+inf', 'WITHSCORES')
  return #lingering / 2 >= free, lingering[2]
end

local function is_at_rate(gate)
  local starts = gate_key(gate, 'starts')
  call('ZREMRANGEBYSCORE', starts, '-inf', NOW - MINUTE)
  if call('ZCARD', starts) < gate.rate then return false end
  local oldest = call('ZRANGEBYSCORE', starts, '-inf', '(inf', 'WITHSCORES', 'LIMIT', 0, 1)[2]
  return true, (tonumber(oldest) or NOW) + MINUTE
end

-- A request that is larger than the whole limit goes once the minute is empty.
local function is_out_of_tokens(gate, step)
  local tokens = gate_key(gate, 'tokens')
  local counts, used, first_free = call('HGETALL', tokens), 0, math.huge
  for i = 1, #counts, 2 do
    local free_at, amount = (counts[i] + 1) * 1000 + MINUTE, tonumber(counts[i + 1])
    if free_at <= NOW then
      call('HDEL', tokens, counts[i])
    elseif amount > 0 then
      used, first_free = used + amount, math.min(first_free, free_at)
    end
  end
  return used > 0 and used + step.weight > gate.tokens, first_free
end

local function is_closed(gate, step)
  local closed, opens
  if gate.outage then closed, opens = is_down(gate.name) end
  if not closed and gate.limit then closed, opens = is_full(gate) end
  if not closed and gate.rate then closed, opens = is_at_rate(gate) end
  if not closed and gate.tokens then closed, opens = is_out_of_tokens(gate, step) end
  return closed, opens
end

-- Takes a permit if one is free.
local function enter_gate(step)
  local gate = step.gate
  local closed, opens = is_closed(gate, step)
  if closed then
    if opens then call('ZADD', NS .. 'due', opens, 'gate:' .. gate.name) end
    return false
  end
  if gate.outage then step.probe = start_probe(gate.name) end
  if gate.tokens then weigh(step, step.weight) end
  if gate.rate then
    -- The request is not timed until a worker makes it, so a slow queue cannot bunch requests.
    call('ZADD', gate_key(gate, 'starts'), '+inf', step.id)
    call('PERSIST', gate_key(gate, 'starts'))
  end
  call('SADD', gate_key(gate, 'holders'), step.id)
  step.admitted = true
  return true
end

local function stop_waking_if_empty(gate)
  if call('EXISTS', gate_key(gate, 'waiting')) == 0 then call('ZREM', NS .. 'due', 'gate:' .. gate.name) end
end

local function admit_waiting(gate)
  local waiting = gate_key(gate, 'waiting')
  while true do
    local id = call('LINDEX', waiting, 0)
    if not id then return end
    local step, run = load_step(id)
    if step and step.state == 'gate' then
      if not enter_gate(step) then return end
      if step.gate.outage then call('ZREM', NS .. 'due', id) end
      enqueue(run, step)
    end
    call('LPOP', waiting)
    stop_waking_if_empty(gate)
  end
end

local function pass_gate(run, step)
  if step.admitted or (call('EXISTS', gate_key(step.gate, 'waiting')) == 0 and enter_gate(step)) then
    return true
  end
  release(step)
  -- A request may fail by its own fault. If such steps filled the window, no run could start and show that.
  if step.gate.outage and (step.failures or 0) > 0 then stop_opening(run) else stall(run, step) end
  step.state = 'gate'
  save_step(run, step)
  if step.gate.outage then
    call('ZADD', NS .. 'due', step.note.give_up, step.id)
  else
    call('ZREM', NS .. 'due', step.id)
  end
  call('RPUSH', gate_key(step.gate, 'waiting'), step.id)
  return false
end

local function leave_gate(step)
  local gate = step.gate
  if not gate then return end
  if step.admitted then
    call('SREM', gate_key(gate, 'holders'), step.id)
    call('ZREM', gate_key(gate, 'starts'), step.id)
    if call('EXISTS', gate_key(gate, 'holders')) == 0 then call('PEXPIRE', gate_key(gate, 'starts'), MINUTE) end
    step.admitted, step.weighed = nil, nil
    admit_waiting(gate)
  elseif step.state == 'gate' then
    call('LREM', gate_key(gate, 'waiting'), 1, step.id)
    stop_waking_if_empty(gate)
  end
  -- A tool's gate is fixed. A model's is named on each attempt, which may use another model.
  if step.kind ~= 'tool' then step.gate = nil end
end

local function offer(run, step)
  if not step.gate or pass_gate(run, step) then enqueue(run, step) end
end
