-- Returns the number of retried jobs that no replica has taken, and then that in each given state.
local counts = {call('ZCARD', key.retried)}
for i, state in ipairs(ARGV) do counts[i + 1] = call('ZCARD', key.jobs_in(state)) end
return counts
