-- Records a job's new state, and returns the stored record. A job that has ended is left as it
-- is. Any replica may cancel a job, but only its owner may make other changes, so a result from
-- a replica that has lost its lease is rejected. Returns 0 if Redis has lost the job.
local MAX_BYTES_OVER_LIMIT = 128 * 2 ^ 20
local me, id, state, record, finished_at, keep_for, channel, webhook = unpack(ARGV)
local status, content_type, encoding, content, fields = unpack(ARGV, 9)
local job = key.job(id)
local was, number, owner, pieces = unpack(call('HMGET', job, 'state', 'number', 'owner', 'pieces'))
if not was and call('EXISTS', key.lost(me), key.cancelled(id)) == 0 then return 0 end
if was ~= 'queued' and was ~= 'running' then return call('HGET', job, 'record') end
if owner ~= me and state ~= 'cancelled' then return false end

-- A full Redis frees memory only if its jobs can end, so results may exceed its memory limit by a
-- bounded total. The write below changes nothing, and only tests whether Redis is full.
local full = type(redis.pcall('HSET', job, 'state', was)) == 'table'
allow_writes_when_full()
local keeps_request = state == 'failed' or state == 'expired'
local growth = full and content and #content - (keeps_request and 0 or call('HSTRLEN', job, 'body')) or 0
if not full then
  call('HDEL', key.meta, 'overdrawn')
elseif growth > 0 then
  local overdrawn = (tonumber(call('HGET', key.meta, 'overdrawn')) or 0) + growth
  if overdrawn > MAX_BYTES_OVER_LIMIT then return redis.error_reply('OOM there is no room for more results') end
  call('HSET', key.meta, 'overdrawn', overdrawn)
end

call('HSET', job, 'state', state, 'record', record)
call('ZREM', key.jobs_in(was), id)
call('ZADD', key.jobs_in(state), number, id)
if finished_at == '' then return record end

call('HDEL', job, 'owner', 'rank', 'arrival')
if not keeps_request then
  call('HDEL', job, 'target', 'fields', 'body', 'pieces')
  if pieces then call('UNLINK', key.body(id)) end
end
if status then
  call('HSET', job, 'status', status, 'content_type', content_type, 'encoding', encoding, 'content', content,
       'result_fields', fields)
end
if owner then
  call('SREM', key.jobs_of(owner), id)
else
  call('ZREM', key.orphans, id)
  call('ZREM', key.retried, id)
end
if webhook == '' then retire(id, finished_at, keep_for) else call('ZADD', key.webhooks, '0', id) end
-- The owner may miss the message. If the job were then deleted, it would take that for lost data.
if owner and owner ~= me then call('SET', key.cancelled(id), '1', 'EX', keep_for) end
call('PUBLISH', channel, id)
return record
