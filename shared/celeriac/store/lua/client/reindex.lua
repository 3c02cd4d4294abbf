-- Brings the indexes up to date with what scripts of format 1 have done, a page at a time.
-- Such scripts show in the gap between the tallies and what they count. Returns nothing if there is no new gap.

local PAGE = 500

local tallies = call('HMGET', NS .. 'tallies', 'runs', 'ended', 'checked')
local ended = 0
for _, count in ipairs(call('HMGET', NS .. 'totals', 'runs_completed', 'runs_failed', 'runs_cancelled')) do
  ended = ended + (tonumber(count) or 0)
end
local gap = input.gap or string.format('%d %d',
  call('ZCARD', NS .. 'recent') - (tonumber(tallies[1]) or 0), ended - (tonumber(tallies[2]) or 0))
if gap == (tallies[3] or '0 0') then return false end

run_even_if_full()
local from = input.from or 0
local ties = call('ZCOUNT', NS .. 'recent', from, from)
local entries = call('ZRANGEBYSCORE', NS .. 'recent', from, '+inf', 'WITHSCORES', 'LIMIT', 0, PAGE + ties)
for i = 1, #entries, 2 do
  local run = load_run(entries[i])
  if run and run.listed ~= run.status then touch(run) end
end
if #entries / 2 == PAGE + ties then return named({gap = gap, from = tonumber(entries[#entries])}) end
call('HSET', NS .. 'tallies', 'checked', gap)
return false
