-- The runs that a run has delegated to. Of a session with very many, it looks only at some.
-- uses: waits

local run = load_run(input.run)
if not run then return no_such_run() end
local page, found = call('SSCAN', key(run.session, 'children'), 0, 'COUNT', 200), {}
for _, session in ipairs(page[2]) do
  local id = call('LINDEX', key(session, 'runs'), 0)
  local child = id and load_run(id)
  if child and child.parent == run.id then found[#found + 1] = named(standing_of(child)) end
end
return named({found = found, whole = tostring(page[1]) == '0'})
