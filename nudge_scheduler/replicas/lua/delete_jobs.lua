-- Deletes those of the given jobs that are in the final state ARGV[1]. Returns how many.
local deleted = 0
for i = 2, #ARGV do
  if call('HGET', key.job(ARGV[i]), 'state') == ARGV[1] then
    delete(ARGV[i])
    deleted = deleted + 1
  end
end
return deleted
