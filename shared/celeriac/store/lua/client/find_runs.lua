-- Looks at a page of runs, newest first, and returns those that match and where to go on from.
-- It walks the session's list, or the runs with an approval, or else the smallest index among the facets asked for.
-- uses: waits

local STATUSES = {'queued', 'running', 'completed', 'failed', 'cancelled'}

local function is_newer(a, b)
  return a.created > b.created or (a.created == b.created and a.id > b.id)
end

-- The index has a waiting run as running, or as queued if it has not been let in.
local function statuses_to_search()
  if input.status ~= 'waiting' then return input.status and {input.status} or STATUSES end
  for _, agent in ipairs(call('SMEMBERS', NS .. 'lines')) do
    if reason_of_line(agent) then return {'running', 'queued'} end
  end
  return {'running'}
end

local function indexes_to_search()
  if input.approval then return {NS .. 'approvals'} end
  if not input.status and #input.facets == 0 then return {NS .. 'recent'} end
  local statuses, best, least = statuses_to_search(), nil, math.huge
  for _, facet in ipairs(#input.facets > 0 and input.facets or {'all'}) do
    local indexes, size = {}, 0
    for i, status in ipairs(statuses) do
      indexes[i] = index_key(status, facet)
      size = size + call('ZCARD', indexes[i])
    end
    if size < least then best, least = indexes, size end
  end
  return best
end

local function page_of_indexes(cursor)
  local page = {}
  for _, index in ipairs(indexes_to_search()) do
    local ties = cursor and call('ZCOUNT', index, cursor.created, cursor.created) or 0
    local entries = call('ZREVRANGEBYSCORE', index, cursor and cursor.created or '+inf', '-inf', 'WITHSCORES',
      'LIMIT', 0, input.page + ties)
    for i = 1, #entries, 2 do
      local entry = {id = entries[i], created = tonumber(entries[i + 1]), index = index}
      if not cursor or is_newer(cursor, entry) then page[#page + 1] = entry end
    end
  end
  table.sort(page, is_newer)
  return page
end

local function page_of_session(cursor)
  local runs, page = key(input.session, 'runs'), {}
  local before = cursor and (call('LPOS', runs, cursor.id) or 0) or call('LLEN', runs)
  local ids = before > 0 and call('LRANGE', runs, math.max(before - input.page, 0), before - 1) or {}
  for i, id in ipairs(ids) do page[#ids + 1 - i] = {id = id, created = 0} end
  return page
end

local function has_facets(run)
  local own = {}
  for _, facet in ipairs(facets_of(run)) do own[facet] = true end
  for _, facet in ipairs(input.facets) do
    if not own[facet] then return false end
  end
  return true
end

local cursor = input.cursor
if cursor and not cursor.created then
  local run = load_run(cursor.id)
  if not run then return refuse('missing', 'No run has the id ' .. cursor.id) end
  cursor.created = run.created
end
local page = (input.session and page_of_session or page_of_indexes)(cursor)
local found, last = {}, nil
for i = 1, math.min(#page, input.page) do
  last = page[i]
  local run = load_run(last.id)
  if not run then
    if last.index then call('ZREM', last.index, last.id) end -- A script of format 1 has deleted it.
  elseif input.approval and not has_approval(run) then
    call('ZREM', NS .. 'approvals', run.id)
  elseif has_facets(run) then
    local standing = standing_of(run)
    local status = standing.waiting_for and 'waiting' or run.status
    if status == (input.status or status) then found[#found + 1] = named(standing) end
  end
end
return named({found = found, more = #page >= input.page, id = last and last.id, created = last and last.created})
