-- Returns the newest jobs in any of the given states, from `cursor` down, each as its number, id
-- and record.
local cursor, count, found = ARGV[1], tonumber(ARGV[2]), {}
for i = 3, #ARGV do
  local rows = call('ZREVRANGEBYSCORE', key.jobs_in(ARGV[i]), cursor, 0, 'WITHSCORES', 'LIMIT', 0, count)
  for j = 1, #rows, 2 do found[#found + 1] = {tonumber(rows[j + 1]), rows[j]} end
end
table.sort(found, function(a, b) return a[1] > b[1] end)
local page = {}
for i = 1, math.min(count, #found) do
  page[i] = {found[i][1], found[i][2], call('HGET', key.job(found[i][2]), 'record')}
end
return page
