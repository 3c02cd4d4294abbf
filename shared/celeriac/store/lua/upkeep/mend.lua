-- Drops entries that no longer count: those that scripts of format 1 or a change of workers leave behind, and
-- outages that are over.
-- uses: gates admission ahead text

local OUTAGE_KEPT_MS = 120000

local function prune(name, still_counts)
  for _, id in ipairs(call('ZRANGE', name, 0, 299)) do
    if not still_counts(id) then call('ZREM', name, id) end
  end
end

local function is_stalled(id)
  local step, run = load_step(id)
  if step and step.state == 'ready' and not is_bottleneck(step.queue) then
    -- Workers have come or gone since it was queued.
    unstall(run, step)
    save_step(run, step)
    return false
  end
  return step and (step.state == 'gate' or step.state == 'ready')
end

local function is_opening(id)
  local run = load_run(id)
  return run and run.opening and call('HEXISTS', key(run.session, 'steps'), id .. '-t' .. run.opening) == 1
end

local function is_streaming(session)
  for _, record in ipairs(call('HVALS', key(session, 'steps'))) do
    if cjson.decode(record).streamed then return true end
  end
end

run_even_if_full()
for _, session in ipairs(input.thorough and call('SRANDMEMBER', NS .. 'streaming', 300) or {}) do
  if not is_streaming(session) then
    if call('EXISTS', key(session, 'events')) == 1 then seal_pieces(session) end
    drop_pieces(session)
  end
end
if input.thorough or stored_format ~= 2 then
  for _, agent in ipairs(call('HKEYS', NS .. 'profiles')) do
    prune(NS .. 'stalled:' .. agent, is_stalled)
    prune(NS .. 'opening:' .. agent, is_opening)
  end
  for _, id in ipairs(call('SMEMBERS', NS .. 'busy')) do
    local step = load_step(id)
    if not (step and step.token) then call('SREM', NS .. 'busy', id) end
  end
  local is_mixed = load_room() and room.mixed
  for _, id in ipairs(call('HKEYS', key(AHEAD, 'steps'))) do
    local step = load_step(id)
    if is_mixed or is_stranded(step) or not round_of(step) then close_ahead(step) end
  end
end
for _, name in ipairs(call('HKEYS', NS .. 'outages')) do
  local is_awaited = call('EXISTS', gate_key({name = name}, 'waiting')) == 1
  local outage = load_outage(name)
  if not is_awaited and math.max(outage.failed_at, outage.probe_at) < NOW - OUTAGE_KEPT_MS then
    call('HDEL', NS .. 'outages', name)
  end
end
return 1
