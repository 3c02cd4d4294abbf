-- Recognises a client's request that is sent again after a dropped connection, whatever came in between.

local function was_done(run)
  return call('SISMEMBER', key(run.session, 'requests'), input.nonce) == 1
end

local function mark_done(run)
  call('SADD', key(run.session, 'requests'), input.nonce)
end
