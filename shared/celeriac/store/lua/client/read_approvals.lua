-- Lists the calls of a run and its delegates that wait for approval.
-- uses: waits

local asked = load_run(input.run)
if not asked then return no_such_run() end
local found = {}
for _, leaf in ipairs(leaf_steps(asked, {})) do
  if leaf.step.state == 'approval' then
    found[#found + 1] = named({run = leaf.run.id, call = call('HGET', key(leaf.run.session, 'payloads'), leaf.step.id)})
  end
end
return found
