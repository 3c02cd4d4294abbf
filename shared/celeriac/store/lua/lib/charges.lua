-- Counts tokens and cost against runs.
-- uses: ahead

local function add_usage(sum, usage)
  for name, amount in pairs(usage) do sum[name] = (sum[name] or 0) + amount end
end

-- A delegated run spends its ancestors' budgets too.
local function charge(run, usage)
  while run do
    add_usage(run.usage, usage)
    touch(run)
    run = run.parent and load_run(run.parent)
  end
end

-- A run that has ended does not change, so what a step ahead spends after it is left for the session's next run.
local function owe(step, usage, events)
  if not round_of(step) then return end
  local owed = load_field(step.session, 'owed') or {usage = {}, events = {}}
  add_usage(owed.usage, usage)
  for _, event in ipairs(events) do
    if event.type == 'summary_call' then owed.events[#owed.events + 1] = ARGV[event.data] end
  end
  save_field(step.session, 'owed', owed)
end

local function charge_owed(run)
  local owed = load_field(run.session, 'owed')
  if not owed then return end
  charge(run, owed.usage)
  for _, data in ipairs(owed.events) do emit(run, 'summary_call', data) end
  call('HDEL', key(run.session, 'session'), 'owed')
end
