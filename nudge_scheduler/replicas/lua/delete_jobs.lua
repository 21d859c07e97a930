-- Deletes those of the given jobs that have ended. Returns how many.
local deleted = 0
for _, id in ipairs(ARGV) do
  local state = call('HGET', key.job(id), 'state')
  if state and state ~= 'queued' and state ~= 'running' then
    delete(id)
    deleted = deleted + 1
  end
end
return deleted
