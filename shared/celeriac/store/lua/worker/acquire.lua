-- Takes a permit for one model request, or parks the step until there is one.
-- Returns 1 if it may go on, and nothing if it is parked.
-- uses: steps commits

local step, run = fenced_step()
if not step then return 0 end
if was_applied(step) then return 1 end
apply_changes(run, step)
if step.gate and step.gate.name ~= input.gate.name then leave_gate(step) end
step.gate, step.serial = input.gate, input.serial
if step.gate.tokens then
  need_format_2()
  if step.weighed then weigh(step, input.weight) else step.weight = input.weight end
end
if not pass_gate(run, step) then return false end
-- Where the model's limit is the narrowest, it bounds first turns itself, and the window need only keep it fed.
if run.opening and step.gate.limit and load_room() and step.gate.limit <= first_window(run.agent) then
  adapt_window(run)
end
if step.gate.rate then
  call('ZREM', gate_key(step.gate, 'starts'), step.id)
  call('ZADD', gate_key(step.gate, 'starts'), NOW, step.token)
end
save_step(run, step)
return 1
