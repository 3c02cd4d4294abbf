-- Ends the leases of a process that is known to be dead, so that the next sweep takes its steps over.
-- Returns how many.

run_even_if_full()
local count = 0
for _, id in ipairs(call('ZRANGEBYSCORE', NS .. 'due', NOW, NOW + input.lease)) do
  local step = (not input.step or id == input.step) and load_step(id)
  if step and step.token and step.holder == input.holder then
    call('ZADD', NS .. 'due', NOW, id)
    count = count + 1
  end
end
return count
