-- Saves the runs that a script has changed, and keeps the indexes that find them. Every script has this.
--   index:<status>:<facet>  zset  run ids by time of submission. A facet is all, agent:<id> or tag:<digest>
--   approvals               zset  the same, of runs with a call that waits for approval. Scripts of format 1 do not
--                                 keep it: find_runs.lua drops what they leave, find_approvals.lua adds the rest
--   tallies                 hash  runs and ended, as counted by scripts that keep the indexes; checked
-- uses: base

local function index_key(status, facet)
  return NS .. 'index:' .. status .. ':' .. facet
end

local function facets_of(run)
  return {'all', 'agent:' .. run.agent, unpack(run.tags or {})}
end

-- Moves the run to the indexes of `status`, or with nil out of all.
local function list_under(run, status)
  for _, facet in ipairs(facets_of(run)) do
    if run.listed then call('ZREM', index_key(run.listed, facet), run.id) end
    if status then call('ZADD', index_key(status, facet), run.created, run.id) end
  end
  run.listed = status
end

local function has_approval(run)
  for _, step in ipairs(open_steps(run)) do
    if step.state == 'approval' then return true end
  end
  return false
end

local function save_runs()
  for id, run in pairs(changed) do
    if run.listed ~= run.status then list_under(run, run.status) end
    call('HSET', NS .. 'runs', id, cjson.encode(run))
  end
end
