-- A session's context, for a client.
-- uses: context

return read_context(input.session)
