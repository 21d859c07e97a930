-- Queues ended jobs again. Each is given as its id, the time at which it ended, and its new record.
-- Returns the ids of those that now have that record, so that a repeated call has the same reply.
local queued = {}
allow_writes_when_full()  -- The job's result makes room for what is written.
for i = 1, #ARGV, 3 do
  local id, finished_at, record = unpack(ARGV, i, i + 2)
  local job = key.job(id)
  local number, target = unpack(call('HMGET', job, 'number', 'target'))
  if (target or '') ~= '' and ended_at(id, finished_at) then
    unlist(id)
    call('HDEL', job, 'status', 'content_type', 'encoding', 'content', 'result_fields')
    call('HSET', job, 'state', 'queued', 'record', record)
    for _, name in ipairs(keys_of(id)) do call('PERSIST', name) end
    call('ZADD', key.jobs_in('queued'), number, id)
    call('ZADD', key.retried, number, id)
  end
  if call('HGET', job, 'record') == record then queued[#queued + 1] = id end
end
return queued
