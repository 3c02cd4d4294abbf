-- The transcript's length, its number of summaries, and the fields asked for.
-- uses: context

local counts = call('HMGET', key(input.session, 'session'), 'length', 'summaries')
return named({
  length = tonumber(counts[1]) or 0, summaries = tonumber(counts[2]) or 0,
  fields = read_transcript(input.session, input.fields),
})
