-- The steps that give a run's result to its agent's on_finish. They are kept as the session FINISHES, each with
-- a copy of the run's record and answer.
--   unannounced  set  runs that were cancelled before any worker had said whether their agent has an on_finish
-- uses: messages

local function announce(run, profile)
  -- A summary is no answer to anyone.
  if not profile.on_finish or run.summarizes then return end
  run.finishes = (run.finishes or 0) + 1
  touch(run)
  local step = {id = run.id .. '-f' .. run.finishes, kind = 'finish', queue = 'tools', label = run.agent}
  local payloads = key(FINISHES, 'payloads')
  call('HSET', payloads, step.id, cjson.encode(run))
  if run.answer then
    call('HSET', payloads, step.id .. ':answer', call('HGET', key(run.session, 'transcript'), run.answer))
  end
  call('SADD', NS .. 'queues', step.queue)
  enqueue({id = run.id, session = FINISHES}, step)
end

-- Returns false if no worker has described the run's agent yet.
local function try_to_announce(run)
  local profile = call('HGET', NS .. 'profiles', run.agent)
  if profile then announce(run, cjson.decode(profile)) end
  return profile
end
