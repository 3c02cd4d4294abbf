-- Keeps a gate's permit for a call that was given up and still runs. With no lease, frees it.
-- uses: gates

run_even_if_full()
if input.lease > 0 then
  linger(input.gate, input.token, NOW + input.lease)
else
  call('ZREM', gate_key(input.gate, 'lingering'), input.token)
  admit_waiting(input.gate)
end
return 1
