-- Starts a child run for a tool step, which comes back to a worker when the child ends.
-- uses: steps runs commits

local step, run = fenced_step()
if not step then return 0 end
apply_changes(run, step)
create_run({
  id = input.child, session = input.child, agent = input.agent,
  parent = run.id, parent_step = step.id, ancestors = input.ancestors,
  deps = run.deps, metadata = run.metadata, tags = run.tags,
  trace = run.traced and {root = run.trace and run.trace.root or run.id, span = step.token},
}, ARGV[input.prompt])
call('HSET', key(input.child, 'session'), 'parent', run.session)
call('SADD', key(run.session, 'children'), input.child)
release(step)
step.state, step.child = 'child', input.child
save_step(run, step)
call('ZREM', NS .. 'due', step.id)
return 1
