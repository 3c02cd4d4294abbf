-- Keeps the format that an HTTP request asked of a run's answer, as format:<run> in its session's hash.

local run = load_run(input.run)
if not run then return no_such_run() end
call('HSETNX', key(run.session, 'session'), 'format:' .. run.id, ARGV[input.format])
return 1
