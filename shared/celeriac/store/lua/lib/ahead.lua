-- Summary steps that run beside a session's runs, a round at a time. They outlive the run that released them, so
-- they are kept as the session AHEAD. All else is in the session's own hash, which scripts of any format delete.
--   ahead             field  the round: its `size`, and the ids of its `open` steps
--   ahead:<position>  field  the outcome of one of its steps
--   owed              field  the `usage` and summary_call `events` of steps that ended between two runs
--
-- Scripts of format 1 cannot find these steps, and drop them from any list that they come across. So none starts
-- beside a worker of that format, and one that has been dropped is given up. A turn then does the work itself.
-- uses: steps

local AHEAD_HOME = {session = AHEAD}

local function load_field(session, name)
  local record = call('HGET', key(session, 'session'), name)
  return record and cjson.decode(record)
end

local function save_field(session, name, value)
  call('HSET', key(session, 'session'), name, cjson.encode(value))
end

-- The run that a step ahead is charged to, and that gets its events. Between two runs there is none.
local function payer_of(step)
  local id = call('LINDEX', key(step.session, 'queue'), 0)
  local run = id and load_run(id)
  return run and run.status == 'running' and run
end

-- Work that may never be needed takes no slot that a run could be waiting for.
local function may_start_ahead()
  if not load_room() or room.mixed or not room.slots.summaries then return false end
  return not room.shared.summaries or room.slots.summaries > call('SCARD', NS .. 'busy')
end

-- The step's round, unless a script of format 1 has deleted its session.
local function round_of(step)
  local round = load_field(step.session, 'ahead')
  return round and round.open[step.id] and round
end

-- Removes the session's round, with its open steps and its outcomes.
local function drop_round(session)
  local round = load_field(session, 'ahead')
  if not round then return end
  -- Waiting steps go first, or a permit that a running one frees could be handed to them.
  for _, only_waiting in ipairs({true, false}) do
    for id in pairs(round.open) do
      local step = load_step(id)
      if step and (step.state == 'gate' or not only_waiting) then remove_step(AHEAD_HOME, step) end
    end
  end
  for position = 1, round.size do call('HDEL', key(session, 'session'), 'ahead:' .. position) end
  call('HDEL', key(session, 'session'), 'ahead')
end

local function is_round_open(session)
  local round = load_field(session, 'ahead')
  return round and next(round.open) ~= nil
end

-- Replaces the session's round. With no steps, it has none.
local function start_round(run, steps)
  drop_round(run.session)
  if #steps == 0 then return end
  local round = {size = #steps, open = {}}
  call('SADD', NS .. 'queues', 'summaries')
  for _, step in ipairs(steps) do
    call('HSET', key(AHEAD, 'payloads'), step.id, ARGV[step.payload])
    step.payload, step.session, step.label = nil, run.session, run.agent
    round.open[step.id] = true
    enqueue({id = run.id, session = AHEAD}, step)
  end
  save_field(run.session, 'ahead', round)
end

local function wake_turn(session)
  local id = call('LINDEX', key(session, 'queue'), 0)
  local run = id and load_run(id)
  local turn = run and load_step(run.id .. '-t' .. (run.turns + 1))
  if turn and turn.awaits and turn.state == 'timer' then set_aside(run, turn, 0) end
end

-- Ends a step ahead. One that is given up has no `outcome`. The last of a round wakes the turn that waits for it.
local function close_ahead(step, outcome)
  remove_step(AHEAD_HOME, step)
  local round = round_of(step)
  if not round then return end
  if outcome then call('HSET', key(step.session, 'session'), 'ahead:' .. step.position, outcome) end
  round.open[step.id] = nil
  save_field(step.session, 'ahead', round)
  if next(round.open) == nil then wake_turn(step.session) end
end

-- What a turn needs to know: whether the round is still out, and if not, the outcomes that it has.
local function read_round(session)
  local round = load_field(session, 'ahead')
  if not round then return false end
  if next(round.open) then return named({open = true}) end
  local outcomes = {}
  for position = 1, round.size do
    outcomes[#outcomes + 1] = call('HGET', key(session, 'session'), 'ahead:' .. position) or nil
  end
  return named({outcomes = outcomes})
end

-- Whether a script of format 1 has taken the step off the list that would bring it back.
local function is_stranded(step)
  if step.state == 'gate' then return not call('LPOS', gate_key(step.gate, 'waiting'), step.id) end
  return not call('ZSCORE', NS .. (step.state == 'ready' and 'ready:' .. step.queue or 'due'), step.id)
end
