-- Looks at a page of the runs that are listed under a status, and indexes those that wait for approval.
-- Returns where to go on from, which is 0 at the end.

run_even_if_full()
local page = call('ZSCAN', index_key(input.status, 'all'), input.cursor or 0, 'COUNT', 200)
for i = 1, #page[2], 2 do
  local run = load_run(page[2][i])
  if run and run.open and has_approval(run) then call('ZADD', NS .. 'approvals', run.created, run.id) end
end
return tostring(page[1])
