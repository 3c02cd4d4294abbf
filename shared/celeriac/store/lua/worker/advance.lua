-- Commits a turn and releases what follows: its tool calls, a round of summary steps, or the next turn.
-- uses: steps commits handoff

local turn, run = fenced_step()
if not turn then return refused(run) end
apply_changes(run, turn)
remove_step(run, turn)
adapt_window(run)
run.open, run.permits = #input.steps, input.permits
touch(run)
local queues = {}
for _, step in ipairs(input.steps) do
  call('HSET', key(run.session, 'payloads'), step.id, ARGV[step.payload])
  if not queues[step.queue] then queues[step.queue] = call('SADD', NS .. 'queues', step.queue) end
  if step.blank then step.stub = stub_of(ARGV[step.blank]) end
  step.payload, step.blank = nil, nil
  if step.kind ~= 'tool' then
    run.parts = true
    enqueue(run, step)
  elseif step.state == 'approval' then
    ask_approval(run, step)
  else
    take_permit(run, step)
  end
end
if run.open == 0 then start_turn(run) end
return committed(run)
