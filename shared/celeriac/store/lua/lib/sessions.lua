-- Removes a session whole, with the sessions of its delegated runs.
-- uses: runs

local function delete_session(session)
  local unfinished = call('LRANGE', key(session, 'queue'), 0, -1)
  -- Last first, so that ending one run does not start the next.
  for i = #unfinished, 1, -1 do end_run(load_run(unfinished[i]), 'cancelled', '"The session was deleted"') end
  drop_round(session)
  for _, child in ipairs(call('SMEMBERS', key(session, 'children'))) do delete_session(child) end
  for _, id in ipairs(call('LRANGE', key(session, 'runs'), 0, -1)) do
    local run = load_run(id)
    if run and run.idempotency then call('HDEL', NS .. 'idempotency', run.idempotency) end
    if run then list_under(run, nil) end
    if call('HDEL', NS .. 'runs', id) == 1 then call('HINCRBY', NS .. 'tallies', 'runs', -1) end
    call('SREM', NS .. 'unannounced', id)
    call('ZREM', NS .. 'recent', id)
    call('ZREM', NS .. 'approvals', id)
    call('SREM', NS .. 'unhooked', id)
    call('DEL', key(session, 'inbox:' .. id), key(session, 'done:' .. id), key(session, 'followed:' .. id))
    loaded[id], changed[id] = false, nil
  end
  local parent = call('HGET', key(session, 'session'), 'parent')
  if parent then call('SREM', key(parent, 'children'), session) end
  for _, name in ipairs({'session', 'transcript', 'attachments', 'events', 'runs', 'children', 'requests'}) do
    call('UNLINK', key(session, name))
  end
  drop_pieces(session)
  call('ZREM', NS .. 'idle', session)
end
