-- Some of the runs whose hooks are behind, among those of the given agents.

local found = {}
for _, id in ipairs(call('SRANDMEMBER', NS .. 'unhooked', 100)) do
  local run = load_run(id)
  if run and input.agents[run.agent] then found[#found + 1] = id end
end
return found
