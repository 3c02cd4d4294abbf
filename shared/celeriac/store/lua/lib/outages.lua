-- The back-off that all steps on a failing model share. They wait at a gate, which lets one through now and
-- then as a probe. The first answer from the model opens it.
--   outages  hash  gate name -> the steps that have failed since the last answer, the probes so far, the next
--                  probe's time, and the time of the last failure

-- One step that always fails must not hold up the others.
local FAILURES_TO_CLOSE = 5
local FIRST_PROBE_MS, LONGEST_PROBE_MS = 1000, 15000

local function load_outage(name)
  local record = call('HGET', NS .. 'outages', name)
  return record and cjson.decode(record)
end

local function note_failure(name, step_id, retry_after)
  local outage = load_outage(name) or {failed = {}, count = 0, probes = 0, probe_at = NOW + FIRST_PROBE_MS}
  if outage.count < FAILURES_TO_CLOSE and not outage.failed[step_id] then
    outage.failed[step_id], outage.count = true, outage.count + 1
  end
  outage.probe_at, outage.failed_at = math.max(outage.probe_at, NOW + retry_after), NOW
  call('HSET', NS .. 'outages', name, cjson.encode(outage))
end

local function is_down(name)
  local outage = load_outage(name)
  return outage and outage.probe_at > NOW, outage and outage.probe_at
end

-- The probe's number, or nil if the outage is over.
local function start_probe(name)
  local outage = load_outage(name)
  if not outage then return nil end
  outage.probes = outage.probes + 1
  outage.probe_at = NOW + math.min(FIRST_PROBE_MS * 2 ^ math.min(outage.probes, 10), LONGEST_PROBE_MS)
  call('HSET', NS .. 'outages', name, cjson.encode(outage))
  return outage.probes
end

-- Each outage's name, and whether steps that have not failed themselves are to wait for it too.
local function list_outages()
  local found = call('HGETALL', NS .. 'outages')
  for i = 2, #found, 2 do found[i] = cjson.decode(found[i]).count >= FAILURES_TO_CLOSE and 1 or 0 end
  return found
end
