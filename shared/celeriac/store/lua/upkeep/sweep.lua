-- Acts on leases, timers, deadlines and gates whose time has come.
-- Returns whether more are due, and whether a worker has just gone.
-- uses: steps runs

-- A tool that kills its worker takes the steps beside it along, so those must outlast it.
local MAX_TOOL_CRASHES, MAX_OTHER_CRASHES = 5, 10
local PAGE = 200

-- The same number for the same text, and a distant one for a similar text. fakeredis has no redis.sha1hex.
local function scatter(text)
  local number = 0
  for i = 1, #text do number = (number + string.byte(text, i)) * 48271 % 2147483647 end
  return number
end

local function recover(run, step)
  step.crashes = (step.crashes or 0) + 1
  if step.kind == 'finish' then
    set_aside(run, step, math.min(step.crashes - 1, 60) * 1000)
  elseif step.answered and step.crashes < MAX_TOOL_CRASHES then
    leave_gate(step)
    release(step)
    bring_back(run, step)
  elseif step.kind == 'tool' and (not step.idempotent or step.crashes >= MAX_TOOL_CRASHES) then
    fail_call(run, step, step.idempotent
      and '"Error: the worker died on each of ' .. step.crashes .. ' attempts at this call. Its outcome is unknown."'
      or '"Error: the worker died during this call, so its outcome is unknown. It was not run again."')
    close_step(run, step)
  elseif step.crashes >= MAX_OTHER_CRASHES and run.session == AHEAD then
    close_ahead(step, '{"text":null,"usage":{},"error":"The worker died on each attempt"}')
  elseif step.crashes >= MAX_OTHER_CRASHES then
    end_run(run, 'failed', '"The worker died on each of ' .. step.crashes .. ' attempts at step ' .. step.id .. '"')
  else
    -- From the second death on, steps that died together are spread out, to part the cause from the rest.
    local spread = scatter(step.id .. step.crashes) % input.lease
    local delay = step.crashes > 1 and spread or 0
    void_text(run, step)
    local told = run.session ~= AHEAD and run or payer_of(step)
    if told then
      emit(told, 'retry', '{"step":"' .. step.id .. '","attempt":' .. (1 + step.crashes + (step.failures or 0))
        .. ',"reason":"The worker stopped renewing its lease","delay_ms":' .. delay .. '}')
    end
    set_aside(run, step, delay)
  end
end

local function look_at_step(run, step)
  if step.state == 'timer' then
    offer(run, step)
  elseif step.state == 'deferred' then
    bring_back(run, step)
  elseif step.state == 'gate' then
    -- It has waited out an outage for as long as it may, and gets a last try.
    leave_gate(step)
    enqueue(run, step)
  elseif step.token then
    recover(run, step)
  end
end

local function look_at_run(run)
  if run.not_before then return line_up(run) end
  if not run.timeout then return end
  local step = load_step(run.id .. '-t1')
  if step and is_unstarted(run, step) and step.state ~= 'running' then
    call('ZADD', NS .. 'due', NOW + run.timeout, run.id)
  else
    end_run(run, 'failed', '"Ran out of time: limits.timeout_seconds is ' .. run.timeout / 1000 .. '"')
  end
end

local due = call('ZRANGEBYSCORE', NS .. 'due', '-inf', NOW, 'LIMIT', 0, PAGE)
for _, id in ipairs(due) do
  call('ZREM', NS .. 'due', id)
  if string.sub(id, 1, 5) == 'gate:' then
    admit_waiting({name = string.sub(id, 6)})
  elseif string.find(id, '-', 1, true) then
    local step, run = load_step(id)
    if step then look_at_step(run, step) end
  else
    local run = load_run(id)
    if run and not run.finished then look_at_run(run) end
  end
end
may_admit = true
return named({more = #due == PAGE, hurry = call('EXISTS', NS .. 'hurry') == 1})
