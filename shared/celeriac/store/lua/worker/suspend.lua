-- Leaves a call open until it is resolved or its time is up. Meanwhile it holds no worker and no permit.
-- uses: commits

local step, run = fenced_step()
if not step then return 0 end
need_format_2()
apply_changes(run, step)
leave_gate(step)
release(step)
step.deferred = true
if step.permit then pass_permit_on(run, step) end
if step.answered then
  bring_back(run, step)
  return 1
end
step.state = 'deferred'
save_step(run, step)
if input.timeout then call('ZADD', NS .. 'due', NOW + input.timeout, step.id) else call('ZREM', NS .. 'due', step.id) end
return 1
