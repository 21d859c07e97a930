-- For each of some jobs, the number of its latest arrival in the line.
local numbers = {}
for i, id in ipairs(ARGV) do numbers[i] = call('HGET', key.job(id), 'arrival') end
return numbers
