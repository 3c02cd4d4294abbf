-- Extends a process's leases, and returns the tokens that no longer hold a step.

run_even_if_full()
local lost = {}
for token, id in pairs(input.leases) do
  if holds(load_step(id), token) then
    call('ZADD', NS .. 'due', NOW + input.lease, id)
  else
    lost[#lost + 1] = token
  end
end
return lost
