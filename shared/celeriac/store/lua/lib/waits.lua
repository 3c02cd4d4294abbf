-- The open steps of a run and of the runs that it has delegated to.

local function leaf_steps(run, found)
  for _, step in ipairs(open_steps(run)) do
    if step.state == 'child' then
      leaf_steps(load_run(step.child), found)
    else
      found[#found + 1] = {step = step, run = run}
    end
  end
  return found
end
