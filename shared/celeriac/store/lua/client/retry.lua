-- Resumes a failed run from its last committed step.
-- uses: admission requests

local run = load_run(input.run)
if not run then return no_such_run() end
if was_done(run) then return 1 end
if run.status ~= 'failed' then
  return refuse('state', 'Only a failed run can be retried, and run ' .. run.id .. ' is ' .. run.status)
elseif run.parent then
  return refuse('state', 'Run ' .. run.id .. ' was delegated, and its parent has been told that it failed')
elseif call('HGET', key(run.session, 'session'), 'last_run') ~= run.id
    or call('EXISTS', key(run.session, 'queue')) == 1 then
  return refuse('state', 'Run ' .. run.id .. ' cannot be retried: its session has gone on to a later run')
end
call('RPUSH', key(run.session, 'queue'), run.id)
call('ZREM', NS .. 'idle', run.session)
call('DEL', key(run.session, 'done:' .. run.id))
mark_done(run)
run.status, run.error, run.finished, run.answer = 'queued', nil, nil, nil
-- The next turn sets the budgets again, from an agents file that may have raised them.
run.max_tokens, run.max_cost, run.timeout = nil, nil, nil
emit(run, 'run_retried', '{}')
line_up(run)
return 1
