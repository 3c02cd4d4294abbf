-- Shared by every script. ARGV[1] is the namespace, ARGV[2] the input as JSON, and the rest are blobs that the
-- input names by index. User text travels only in blobs and is never parsed here, so no text can make a script
-- stop halfway.
--
-- Keys of the deployment, after "<namespace>:"
--   format              string  version of this layout
--   runs                hash    run id -> run record (records.py explains each field)
--   recent              zset    run ids by time of submission
--   idempotency         hash    idempotency key -> run id
--   idle                zset    sessions with no active run, by the time that the last one ended
--   due                 zset    when to look again at a step (lease or timer), a run (start or deadline) or a gate
--   queues              set     names of the queues in use
--   ready:<queue>       zset    steps that wait for a worker, by the time that their message was published
--   consumed            zset    queue -> publish time of the newest message that a worker has claimed
--   unhooked            set     runs with events that their hooks have not seen
--   ended               list    traced runs that have ended, until a worker exports their spans
--   totals              hash    tokens, cost, compactions and finished runs
-- More are listed where they are kept: admission.lua, finishes.lua, gates.lua, index.lua, outages.lua, text.lua,
-- workers.lua.
-- Keys of a session, after "<namespace>:{<session>}:"
--   session             hash    length, summaries, last_run, parent; the context: view, refs, upto, version, memory;
--                               deps:<run> and instructions:<run>, for as long as that run can go on;
--                               format:<run> and misfit:<run>, for the HTTP server; and the fields of ahead.lua
--   transcript          hash    <seq> -> message; o<seq> -> whole text of a capped output; s<n> -> summary;
--                               and the fields of text.lua
--   attachments         hash    digest -> bytes of an image or PDF
--   events              stream  r (run), t (type), d (data), m (transcript field that completes the data)
--   runs                list    every run id
--   queue               list    unfinished runs; the first is active
--   inbox:<run>         list    user messages that the run's next turn moves to the transcript
--   steps               hash    step id -> step record; a committed step is deleted
--   payloads            hash    step id -> its tool call or summarizer prompt; <step>:args and <step>:answer
--   held                list    tool steps that wait for one of the turn's permits
--   parts               hash    outcomes of a round of summary steps
--   children            set     sessions of delegated runs
--   requests            set     nonces of the cancels, retries, steering messages and decisions carried out
--   done:<run>          stream  wakes clients that wait for the result; expires at once
-- "<namespace>.<queue>" is a list of Celery messages.

local FORMAT = 2
local call = redis.call
local NS = ARGV[1] .. ':'
local input = cjson.decode(ARGV[2])
local clock = call('TIME')
local NOW = clock[1] * 1000 + math.floor(clock[2] / 1000)

local stored_format = tonumber(call('GET', NS .. 'format'))
if stored_format and stored_format > FORMAT then
  return redis.error_reply('CELERIAC store Redis holds data in format ' .. stored_format
    .. ', and this release reads up to format ' .. FORMAT .. ': upgrade Celeriac')
end

-- Has workers look sooner for lost messages, for this long.
local function hurry(milliseconds)
  if call('PTTL', NS .. 'hurry') < milliseconds then call('SET', NS .. 'hurry', 1, 'PX', milliseconds) end
end

-- Only later workers offer their own name.
local function is_of_format_1(worker_name)
  return not call('ZSCORE', NS .. 'offers', 'worker ' .. worker_name)
end

-- Data stays in format 1 until it holds something that the scripts of that format would pass over.
-- From then on they refuse it.
local function need_format_2()
  if stored_format == 2 then return end
  stored_format = 2
  call('SET', NS .. 'format', 2)
  -- Such a worker goes on taking messages, and drops them.
  for _, name in ipairs(call('HKEYS', NS .. 'workers')) do
    if is_of_format_1(name) then hurry(3600 * 1000) end
  end
end

-- Runs after the script's body. admission.lua replaces it.
local settle = function() end

local function refuse(kind, message)
  return redis.error_reply('CELERIAC ' .. kind .. ' ' .. message)
end

-- A reply whose parts have names. Redis would drop them from a table, and turn false into nothing.
local function named(parts)
  local reply = {}
  for name, value in pairs(parts) do
    reply[#reply + 1] = name
    reply[#reply + 1] = value == true and 1 or value
  end
  return reply
end

local function no_such_run()
  return refuse('missing', 'No run has the id ' .. input.run)
end

-- A full Redis refuses a script only at its first write, and never refuses a delete.
local function run_even_if_full()
  call('HDEL', NS .. 'runs', '')
end

local function key(session, name)
  return NS .. '{' .. session .. '}:' .. name
end

local loaded, changed = {}, {}

local function load_run(id)
  if loaded[id] == nil then
    local record = call('HGET', NS .. 'runs', id)
    loaded[id] = record and cjson.decode(record)
  end
  return loaded[id]
end

-- Records are written once, when the script ends.
local function touch(run)
  loaded[run.id], changed[run.id] = run, run
end

-- No escaped id is spelled like this.
local FINISHES, AHEAD = '%finishes', '%ahead'
local HOMES = {['-f'] = FINISHES, ['-a'] = AHEAD}

-- A finish step or a step ahead outlives its run, so it comes with a stand-in for the run and its session.
local function load_step(id)
  local run_id = string.match(id, '^[^-]*')
  local home = HOMES[string.sub(id, #run_id + 1, #run_id + 2)]
  if home then
    local record = call('HGET', key(home, 'steps'), id)
    return record and cjson.decode(record), {id = run_id, session = home}
  end
  local run = load_run(run_id)
  local record = run and call('HGET', key(run.session, 'steps'), id)
  return record and cjson.decode(record), run
end

local function holds(step, token)
  return step and step.token == token
end

local function open_steps(run)
  local steps = {}
  if call('LINDEX', key(run.session, 'queue'), 0) == run.id then
    for i, record in ipairs(call('HVALS', key(run.session, 'steps'))) do
      steps[i] = cjson.decode(record)
    end
    table.sort(steps, function(a, b) return (a.position or 0) < (b.position or 0) end)
  end
  return steps
end

local function emit(run, type, data, field)
  run.last_event = call('XADD', key(run.session, 'events'), '*', 'r', run.id, 't', type, 'd', data, 'm', field or '')
  run.first_event = run.first_event or run.last_event
  if run.hooks then call('SADD', NS .. 'unhooked', run.id) end
  touch(run)
end
