-- Answers a deferred call of a run or its delegates. The answer may come before the tool has returned.
-- uses: steps waits requests attachments

local OPEN = {deferred = true, running = true, ready = true, timer = true, gate = true}

local asked = load_run(input.run)
if not asked then return no_such_run() end
if was_done(asked) then return 1 end
for _, leaf in ipairs(leaf_steps(asked, {})) do
  local step, run = leaf.step, leaf.run
  local is_settled = step.answered or step.child or (step.deferred and step.state ~= 'deferred')
  if step.id == input.step and step.started and OPEN[step.state] and not is_settled then
    call('HSET', key(run.session, 'payloads'), step.id .. ':answer', ARGV[input.answer])
    store_attachments(run.session)
    need_format_2()
    step.answered = true
    if step.state == 'deferred' then bring_back(run, step) else save_step(run, step) end
    mark_done(asked)
    return 1
  end
end
return refuse('missing', 'Run ' .. asked.id .. ' has no call ' .. input.step .. ' that waits for a result')
