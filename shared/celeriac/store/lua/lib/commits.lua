-- What every commit of a worker does: check the fencing token, then write the changes that the step made.
-- uses: steps admission attachments charges

local function fenced_step()
  local step, run = load_step(input.step)
  return holds(step, input.token) and step, run
end

-- For commits that keep the step: after a dropped connection one can arrive twice, even behind the next.
local function was_applied(step)
  return step.serial and step.serial >= input.serial
end

local function emit_events(run, step)
  for _, event in ipairs(input.events or {}) do
    local type = event.type
    if type == 'text_reset' then
      void_text(run, step)
    elseif type == 'text_delta' and event.field then
      end_text(run, step, event.field)
    else
      emit(run, type, ARGV[event.data], event.field)
    end
    if type == 'text_delta' then step.streamed = true end
    if type == 'summarization' or type == 'compaction' then call('HINCRBY', NS .. 'totals', 'compactions', 1) end
  end
end

local function apply_changes(run, step)
  local session = key(run.session, 'session')
  store_attachments(run.session)
  for field, value in pairs(input.transcript or {}) do
    call('HSET', key(run.session, 'transcript'), field, ARGV[value])
  end
  for name, value in pairs(input.session or {}) do call('HSET', session, name, ARGV[value]) end
  for name, value in pairs(input.run or {}) do
    run[name] = value or nil
    touch(run)
  end
  if input.run then
    if input.run.timeout then call('ZADD', NS .. 'due', run.resumed + run.timeout, run.id) end
    if input.run.timeout == false then call('ZREM', NS .. 'due', run.id) end
    if input.run.hooks then call('SADD', NS .. 'unhooked', run.id) end
  end
  if input.parts_used then
    call('DEL', key(run.session, 'parts'))
    run.parts = nil
    touch(run)
  end
  if input.usage then
    for name, amount in pairs(input.usage) do call('HINCRBYFLOAT', NS .. 'totals', name, amount) end
    if step.weighed then weigh(step, (input.usage.input_tokens or 0) + (input.usage.output_tokens or 0)) end
  end
  if input.reached then call('ZADD', NS .. 'offers', NOW, input.reached) end
  if input.recovered and call('HDEL', NS .. 'outages', input.recovered) == 1 then
    admit_waiting({name = input.recovered})
  end
  if input.failed then note_failure(input.failed.name, step.id, input.failed.retry_after) end
  if input.ahead then start_round(run, input.ahead) end
  local payer = run.session ~= AHEAD and run or payer_of(step)
  if payer then
    if input.usage then charge(payer, input.usage) end
    emit_events(payer, step)
  elseif input.usage then
    owe(step, input.usage, input.events or {})
  end
end
