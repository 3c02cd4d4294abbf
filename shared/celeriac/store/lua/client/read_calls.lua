-- Lists the calls of a run and its delegates that are in the given state: approval or deferred.
-- uses: waits

local asked = load_run(input.run)
if not asked then return no_such_run() end
local found = {}
for _, leaf in ipairs(leaf_steps(asked, {})) do
  if leaf.step.state == input.state then
    local payloads = call('HMGET', key(leaf.run.session, 'payloads'), leaf.step.id, leaf.step.id .. ':args')
    found[#found + 1] = named({run = leaf.run.id, call = payloads[1], args = payloads[2]})
  end
end
return found
