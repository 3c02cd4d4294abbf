-- Adds a piece of text to each of many turns. Returns the tokens that hold no step, those whose text must wait for
-- their commit, and the anchor of each piece that did not go where its worker expected.
-- uses: messages text

local lost, muted, anchors = {}, {}, {}

local function add_piece(send, session, ms, start, stop, text)
  return send('XADD', text_key(session), string.format('%s-1%016d', ms, stop), 'p',
    string.format('[%d,%d,', start, math.max(NOW - ms, 1)) .. text .. ']')
end

-- Searching a record costs a fraction of decoding it. Within a string its quotes would be escaped, so no text can
-- pass for a field. fakeredis puts a space after the colon.
local COLON = string.match(cjson.encode({a = 1}), ': ?')
local TOKEN, LAST_EVENT = '"token"' .. COLON .. '"', '"last_event"' .. COLON .. '"'

local function has(record, field)
  return record and string.find(record, field, 1, true)
end

local function add_anchor(run)
  local events = key(run.session, 'events')
  local newest = call('XREVRANGE', events, '+', '-', 'COUNT', 1)[1]
  local ms = math.max(NOW - 1, newest and tonumber(string.match(newest[1], '^%d+')) or 0)
  run.last_event = call('XADD', events, string.format('%d-0', ms + 1),
    'r', '+' .. run.id, 't', 'text_delta', 'd', '', 'm', '')
  touch(run)
  return string.format('%d', ms)
end

-- For a first piece, one that follows another event, and one that arrives twice. Returns its anchor's <ms>.
local function place(id, start, stop, text)
  local step, run = load_step(id)
  local last = step.streamed and call('XREVRANGE', text_key(run.session), '+', '-', 'COUNT', 1)[1]
  local ms = last and string.match(last[1], '^%d+')
  if last and end_of_piece(last[1]) >= stop then return ms end
  if not step.streamed and (start > 0 or has_hooks_of_format_1(run)) then return nil end
  if not (ms and run.last_event == string.format('%d-0', ms + 1)) then ms = add_anchor(run) end
  if not step.streamed then
    seal_pieces(run.session) -- Those of an attempt that a script of format 1 ended.
    step.streamed = true
    save_step(run, step)
  end
  if not last then call('SADD', NS .. 'streaming', run.session) end
  add_piece(call, run.session, ms, start, stop, text)
  return ms
end

for _, piece in ipairs(input.pieces) do
  local session, run_id, id, token, hooks, ms, start, stop, text = unpack(piece)
  if has(call('HGET', key(session, 'steps'), id), TOKEN .. token .. '"') then
    local is_next = ms and has(call('HGET', NS .. 'runs', run_id), string.format('%s%d-0"', LAST_EVENT, ms + 1))
    if not (is_next and type(add_piece(redis.pcall, session, ms, start, stop, ARGV[text])) == 'string') then
      ms = place(id, start, stop, ARGV[text])
      if ms then anchors[#anchors + 1] = {token, ms} else muted[#muted + 1] = token end
    end
    if hooks and ms then call('SADD', NS .. 'unhooked', run_id) end
  else
    lost[#lost + 1] = token
  end
end
return named({lost = lost, muted = muted, anchors = anchors})
