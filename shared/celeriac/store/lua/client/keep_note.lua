-- Keeps a note of the HTTP server on a run, as <name>:<run> in its session's hash. The first one stays, and is returned.

local run = load_run(input.run)
if not run then return no_such_run() end
local session, field = key(run.session, 'session'), input.name .. ':' .. run.id
call('HSETNX', session, field, ARGV[input.value])
return call('HGET', session, field)
