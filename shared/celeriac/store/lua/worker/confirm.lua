-- Just before a call starts: checks that it is still wanted, and adds the rules that this worker has for the tool
-- to those that the turn's worker had. Returns 1 if the call may start now, and nothing if it is parked.
-- uses: steps commits

-- The events tell, whichever release asked. The turn that made the call ends the search.
local function was_asked(run, step)
  local wanted, before = '{"execution_id":"' .. step.id .. '"}', '+'
  while true do
    local entries = call('XREVRANGE', key(run.session, 'events'), before, '-', 'COUNT', 100)
    for _, entry in ipairs(entries) do
      local fields = entry[2]
      if fields[4] == 'approval_requested' and fields[6] == wanted then return true end
      if fields[4] == 'model_call' then return false end
    end
    if #entries < 100 then return false end
    before = '(' .. entries[#entries][1]
  end
end

local step, run = fenced_step()
if not step then return 0 end
apply_changes(run, step)
step.label = input.label
if not input.idempotent then step.idempotent = nil end
local is_narrower = input.gate and (not step.gate or input.gate.limit < step.gate.limit)
local needs_approval = input.approval and not was_asked(run, step)
if not (is_narrower or needs_approval or input.queue) then
  save_step(run, step)
  return 1
end

leave_gate(step)
release(step)
step.queue = input.queue or step.queue
if is_narrower then step.gate = input.gate end
call('ZREM', NS .. 'due', step.id)
call('SADD', NS .. 'queues', step.queue)
if needs_approval then
  pass_permit_on(run, step)
  ask_approval(run, step)
else
  offer(run, step)
end
return false
