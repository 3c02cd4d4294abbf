-- The text that a turn streams before its commit. A stream frees no entry that is deleted, so the pieces stay out of
-- `events`. That gets an anchor in their place, and a new one whenever another event of the run has come between.
--   streaming                 set     sessions that have the next key
--   {<session>}:text          stream  the open attempt's pieces, as p: [start, milliseconds after its id's, text]
--   {<session>}:followed:<run>  string  exists while the run's text is wanted at once
-- An anchor has the id <ms + 1>-0, and its pieces <ms>-1<end, in 16 digits>. So they sort just before it, and
-- clients of format 1, which cannot resume among them, refuse their ids. Positions count UTF-16 units.
--
-- When the attempt ends, the transcript's field t<anchor> takes over: the pieces' lengths and times, and the `field`
-- of the message that holds their text, or else the `texts`. Scripts of format 1 pass over anchors, and get the whole
-- text from the text_delta that the commit adds. For later ones, that event has only what the pieces lack.
-- uses: room

local function text_key(session)
  return key(session, 'text')
end

local function followed_key(run)
  return key(run.session, 'followed:' .. run.id)
end

local function end_of_piece(id)
  return tonumber(string.sub(id, -16))
end

-- The open pieces by anchor, where they end, and whether none is missing, as one can be after a failover.
local function gather_pieces(session)
  local groups, group, reached, is_whole = {}, {}, 0, true
  for _, entry in ipairs(call('XRANGE', text_key(session), '-', '+')) do
    local ms, stop = string.sub(entry[1], 1, -19), end_of_piece(entry[1])
    local start, time, text = string.match(entry[2][2], '^%[(%d+),(%d+),(.*)%]$')
    if ms ~= group.ms then
      group = {ms = ms, start = reached, time = 0, lengths = {}, gaps = {}, texts = {}}
      groups[#groups + 1] = group
    end
    local n = #group.texts + 1
    group.lengths[n], group.gaps[n], group.texts[n] = stop - reached, time - group.time, text
    is_whole = is_whole and tonumber(start) == reached
    group.time, reached = time, stop
  end
  return groups, reached, is_whole
end

local function drop_pieces(session)
  call('DEL', text_key(session))
  call('SREM', NS .. 'streaming', session)
end

-- Moves the open pieces to the transcript, as references to the message in `field` if they can be.
-- Returns how much of that message they cover, or nothing if they have kept their own text.
local function seal_pieces(session, field)
  local groups, reached, is_whole = gather_pieces(session)
  field = is_whole and field
  for _, group in ipairs(groups) do
    local source = field and '"field":"' .. field .. '"' or '"texts":[' .. table.concat(group.texts, ',') .. ']'
    call('HSET', key(session, 'transcript'), string.format('t%d-0', group.ms + 1), '{' .. source .. ',"start":'
      .. group.start .. ',"lengths":' .. cjson.encode(group.lengths) .. ',"gaps":' .. cjson.encode(group.gaps) .. '}')
  end
  if #groups > 0 then drop_pieces(session) end
  return field and reached
end

local function void_text(run, step)
  if not step.streamed then return end
  seal_pieces(run.session)
  emit(run, 'text_reset', '{"text":""}')
  step.streamed = nil
end

-- A worker of format 1 would give the whole text to hooks that have had some of its pieces.
local function has_hooks_of_format_1(run)
  return run.hooks and load_room() and room.mixed
end

-- Ends the attempt's text, all of which is that of the message in `field`.
local function end_text(run, step, field)
  local covered = step.streamed and not has_hooks_of_format_1(run) and seal_pieces(run.session, field)
  if not covered then void_text(run, step) end
  emit(run, 'text_delta', '{"text":' .. (covered or 0) .. '}', field)
end
