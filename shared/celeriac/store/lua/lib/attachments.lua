-- Keeps the bytes of attachments, once for each session. Messages refer to them by digest.

local function store_attachments(session)
  for digest, data in pairs(input.attachments or {}) do
    need_format_2()
    call('HSETNX', key(session, 'attachments'), digest, ARGV[data])
  end
end
