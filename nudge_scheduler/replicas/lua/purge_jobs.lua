-- Deletes some jobs that ended before a time. Returns how many.
local before, count = unpack(ARGV)
local ids = call('ZRANGEBYSCORE', key.ended, 0, '(' .. before, 'LIMIT', 0, count)
for _, id in ipairs(ids) do
  local idempotency = call('HGET', key.job(id), 'idempotency')
  if idempotency then call('DEL', key.idempotency(idempotency)) end
  for _, state in ipairs({'succeeded', 'failed', 'cancelled', 'expired'}) do
    call('ZREM', key.jobs_in(state), id)
  end
  call('UNLINK', key.job(id))
  call('ZREM', key.ended, id)
end
return #ids
