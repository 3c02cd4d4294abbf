-- Reads a page of a run's events, with the messages that they refer to.
-- `cursor` is where to go on from, and `caught_up` whether that was all so far.

local function events_in(run, entries)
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
    end
  end
  return events, messages
end

local function read_events(run, after)
  local PAGE = 200
  local stream = key(run.session, 'events')
  if not run.first_event then
    local newest = call('XREVRANGE', stream, '+', '-', 'COUNT', 1)[1]
    return {events = {}, messages = {}, cursor = newest and newest[1] or '0-0', caught_up = true}
  end
  local entries = call('XRANGE', stream, after and '(' .. after or run.first_event,
    run.finished and run.last_event or '+', 'COUNT', PAGE)
  local events, messages = events_in(run, entries)
  local cursor = #entries > 0 and entries[#entries][1] or after
  return {events = events, messages = messages, cursor = cursor, caught_up = #entries < PAGE}
end
