-- Reads a page of a run's events, with the messages that they refer to.
-- `cursor` is where to go on from, and `caught_up` whether that was all so far. text.lua explains anchors.

local function open_pieces(run, anchor, after)
  local ms = string.format('%d', string.match(anchor, '^%d+') - 1)
  local from = after and string.match(after, '^%d+') == ms and '(' .. after or ms
  return call('XRANGE', key(run.session, 'text'), from, ms)
end

local function events_in(run, entries, after)
  local FAILED_CALL = '^{"phase":"error","execution_id":"[^"]*%-(%d+)"'
  local events, messages, seen = {}, {}, {['']=true}
  local function join(field)
    if seen[field] then return end
    seen[field] = true
    messages[#messages + 1] = {field, call('HGET', key(run.session, 'transcript'), field)}
  end
  for _, entry in ipairs(entries) do
    local fields = entry[2]
    if fields[2] == run.id then
      local field = fields[8]
      events[#events + 1] = {entry[1], fields[4], fields[6], field}
      join(field)
      -- A failed call's reason is its result, whose position ends the call's id.
      join(fields[4] == 'tool_call' and string.match(fields[6], FAILED_CALL) or '')
    elseif fields[2] == '+' .. run.id then
      local sealed = call('HGET', key(run.session, 'transcript'), 't' .. entry[1])
      local field = sealed and string.match(sealed, '^{"field":"([^"]*)"') or ''
      events[#events + 1] = {entry[1], sealed and 'sealed' or 'open', sealed or open_pieces(run, entry[1], after), field}
      join(field)
    end
  end
  return events, messages
end

local function read_events(run, after)
  local PAGE = 200
  local from = after and after ~= '0-0' and '(' .. after or run.first_event
  local entries = run.first_event and call('XRANGE', key(run.session, 'events'), from, run.last_event, 'COUNT', PAGE) or {}
  local events, messages = events_in(run, entries, after)
  local page = {events = events, messages = messages, after = after, caught_up = #entries < PAGE}
  page.cursor = #entries > 0 and entries[#entries][1] or after or '0-0'
  local last = events[#events]
  if last and last[1] == run.last_event and last[2] == 'open' then
    -- More pieces may come, and they sort before their anchor.
    local piece = last[3][#last[3]]
    page.cursor, page.streaming = piece and piece[1] or after or page.cursor, true
  end
  return page
end
