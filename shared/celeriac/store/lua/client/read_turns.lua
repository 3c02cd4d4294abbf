-- A page of a run's events without its streamed text, newest first: those older than `before`, back to `since`.
-- It ends early at the last of `turns` model calls.
-- uses: events

local PAGE = 500

local run = load_run(input.run)
if not run then return no_such_run() end
local entries = run.first_event and call('XREVRANGE', key(run.session, 'events'),
  input.before and '(' .. input.before or run.last_event, input.since or run.first_event, 'COUNT', PAGE) or {}
local kept, turns, cursor = {}, 0, ''
for _, entry in ipairs(entries) do
  local type = entry[2][4]
  cursor = entry[1]
  if type ~= 'text_delta' then kept[#kept + 1] = entry end
  if type == 'model_call' then turns = turns + 1 end
  if turns == input.turns then break end
end
local events, messages = events_in(run, kept)
local caught_up = #entries == 0 or (#entries < PAGE and cursor == entries[#entries][1])
return named({events = events, messages = messages, cursor = cursor, caught_up = caught_up})
