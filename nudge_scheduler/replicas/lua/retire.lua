-- Schedules an ended job for purging, and sets its keys to expire in case no replica is left to
-- purge them. This file goes before the scripts that may be the last to write to a job.
local function retire(id, finished_at, keep_for)
  local state, idempotency = unpack(call('HMGET', key.job(id), 'state', 'idempotency'))
  call('ZADD', key.ended, finished_at, id)
  for _, name in ipairs({key.job(id), key.ended, key.jobs_in(state), idempotency and key.idempotency(idempotency) or nil}) do
    call('EXPIRE', name, keep_for)
  end
end
