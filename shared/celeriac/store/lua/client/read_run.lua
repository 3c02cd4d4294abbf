-- Describes one run: its record, what it waits for, and if asked its answer.
-- uses: waits

local run = load_run(input.run)
if not run then return no_such_run() end
local standing = standing_of(run)
standing.answer = input.answer and run.answer and call('HGET', key(run.session, 'transcript'), run.answer)
return named(standing)
