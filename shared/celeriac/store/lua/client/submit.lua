-- Creates a run, and returns its id and session. A repeat of the request returns the first run.
-- uses: steps runs attachments

local known = load_run(input.run)
if not known and input.idempotency then
  local id = call('HGET', NS .. 'idempotency', input.idempotency)
  known = id and load_run(id)
end
if known then return named({run = known.id, session = known.session}) end

-- The only worker that has the agent may be restarting.
if (tonumber(call('ZSCORE', NS .. 'agents', input.agent)) or 0) < NOW
    and (tonumber(call('ZSCORE', NS .. 'offers', 'agent ' .. input.agent)) or 0) < NOW - input.patience then
  local agents = call('ZRANGEBYSCORE', NS .. 'agents', NOW, '+inf', 'LIMIT', 0, 50)
  if #agents > 0 then
    table.sort(agents)
    return refuse('input', "Unknown agent '" .. input.agent .. "'. The workers have: " .. table.concat(agents, ', '))
  end
end

if input.summarizes and not input.history and call('EXISTS', key(input.session, 'runs')) == 0 then
  return refuse('missing', 'No session has the id ' .. input.session)
end
if input.history then
  if call('EXISTS', key(input.session, 'runs')) == 1 then
    return refuse('state', 'A history can only start a new session, and this session exists')
  end
  for i, message in ipairs(input.history) do call('HSET', key(input.session, 'transcript'), i - 1, ARGV[message]) end
  call('HSET', key(input.session, 'session'), 'length', #input.history)
end
store_attachments(input.session)
local session = key(input.session, 'session')
if input.deps then call('HSET', session, 'deps:' .. input.run, ARGV[input.deps]) end
if input.instructions then call('HSET', session, 'instructions:' .. input.run, ARGV[input.instructions]) end
local not_before = input.eta or (input.countdown and NOW + input.countdown)
if input.deps or input.instructions or input.metadata or input.priority or input.fairness or not_before
    or input.summarizes then
  need_format_2()
end
create_run({
  id = input.run, session = input.session, agent = input.agent, limits = input.limits, idempotency = input.idempotency,
  deps = input.deps and {session = input.session, run = input.run}, instructions = input.instructions and true,
  metadata = input.metadata and ARGV[input.metadata], tags = input.tags,
  priority = input.priority, fairness = input.fairness, not_before = not_before, summarizes = input.summarizes,
}, input.prompt and ARGV[input.prompt])
if input.idempotency then call('HSET', NS .. 'idempotency', input.idempotency, input.run) end
return named({run = input.run, session = input.session})
