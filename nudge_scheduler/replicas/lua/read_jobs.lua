-- Returns one field of each of several jobs.
local field, values = ARGV[1], {}
for i = 2, #ARGV do values[i - 1] = call('HGET', key.job(ARGV[i]), field) end
return values
