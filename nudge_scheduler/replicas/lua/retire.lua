-- What happens to a job once it has ended. This file goes before the scripts that deal with those.
local ENDED = {'succeeded', 'failed', 'cancelled', 'expired'}

local function keys_of(id)
  local idempotency = call('HGET', key.job(id), 'idempotency')
  return {key.job(id), key.body(id), idempotency and key.idempotency(idempotency) or nil}
end

-- Schedules a job for purging, and sets its keys to expire in case no replica is left to purge them.
local function retire(id, finished_at, keep_for)
  call('ZADD', key.ended, finished_at, id)
  for _, name in ipairs({key.ended, key.jobs_in(call('HGET', key.job(id), 'state')), unpack(keys_of(id))}) do
    call('EXPIRE', name, keep_for)
  end
end

local function unlist(id)
  for _, state in ipairs(ENDED) do call('ZREM', key.jobs_in(state), id) end
  call('ZREM', key.ended, id)
  call('ZREM', key.webhooks, id)
end

local function delete(id)
  unlist(id)
  call('UNLINK', unpack(keys_of(id)))
end

-- Returns whether the stored job is the one that ended at this time, and has not been retried since.
local function ended_at(id, finished_at)
  local readable, job = pcall(cjson.decode, call('HGET', key.job(id), 'record'))
  return readable and type(job) == 'table' and job.finished_at == tonumber(finished_at)
end
