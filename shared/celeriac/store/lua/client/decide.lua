-- Approves a parked call of a run or its delegates, or denies it with a result for the model.
-- uses: steps admission waits requests

local asked = load_run(input.run)
if not asked then return no_such_run() end
if was_done(asked) then return 1 end
for _, leaf in ipairs(leaf_steps(asked, {})) do
  local step, run = leaf.step, leaf.run
  if step.id == input.step and step.state == 'approval' then
    emit(run, 'approval_decided', ARGV[input.event])
    if input.denial then
      fail_call(run, step, ARGV[input.denial])
      close_step(run, step)
    else
      if input.args then
        need_format_2()
        call('HSET', key(run.session, 'payloads'), step.id .. ':args', ARGV[input.args])
        step.edited = true
      end
      take_permit(run, step)
    end
    if not has_approval(run) then call('ZREM', NS .. 'approvals', run.id) end
    mark_done(asked)
    return 1
  end
end
return refuse('missing', 'Run ' .. asked.id .. ' has no call ' .. input.step .. ' that waits for approval')
