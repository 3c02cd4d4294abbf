-- Deletes a session, cancelling its unfinished runs first.
-- uses: steps runs sessions

run_even_if_full()
delete_session(input.session)
return 1
