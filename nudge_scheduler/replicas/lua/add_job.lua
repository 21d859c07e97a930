-- Stores a new job, unless its id or idempotency key exists already. Returns the stored job's id
-- and record. The caller will wait for `copies` Redis replicas. If that is not the right number, it
-- is returned the right one instead, and nothing is stored.
--
-- With `created_at`, this is a job that was accepted then, and that Redis has lost. It is stored
-- whatever the risk, in its old place, and without its key if another job has taken that.
local copies, stated, me, id, idempotency, record, target, fields, body, pieces, created_at = unpack(ARGV)
if call('EXISTS', key.lost(me)) == 1 then return redis.error_reply('ERR this replica lost its lease') end
local earlier = idempotency ~= '' and call('GET', key.idempotency(idempotency)) or id
if not created_at then
  local needed, risk = copies_needed(stated)
  if risk then return redis.error_reply('REFUSED ' .. risk) end
  if needed ~= tonumber(copies) then return needed end
elseif earlier ~= id then
  earlier, idempotency = id, ''
end
local stored = call('HGET', key.job(earlier), 'record')
if stored then allow_writes_when_full() end

-- This is written even for a repeat, so that a WAIT after the repeat also covers the first write.
local number = math.max(now, (tonumber(call('HGET', key.meta, 'last_job')) or 0) + 1)
call('HSET', key.meta, 'last_job', number)
if stored then return {earlier, stored} end

if pieces ~= '0' then
  if call('HLEN', key.body(id)) ~= tonumber(pieces) then return redis.error_reply('ERR a part of the body was lost') end
  call('PERSIST', key.body(id))
  call('HSET', key.job(id), 'pieces', pieces)
end
number = created_at or number
if created_at and tonumber(created_at) <= (tonumber(call('HGET', key.index, 'upto')) or 0) then
  call('HSET', key.index, 'upto', string.format('%d', created_at - 1))
end
call('HSET', key.job(id), 'record', record, 'state', 'queued', 'number', number, 'owner', me,
     'target', target, 'fields', fields, 'body', body)
if idempotency ~= '' then
  call('SET', key.idempotency(idempotency), id)
  call('HSET', key.job(id), 'idempotency', idempotency)
end
call('ZADD', key.jobs_in('queued'), number, id)
call('SADD', key.jobs_of(me), id)
for _, name in ipairs({key.format, key.leases, key.replicas}) do call('PERSIST', name) end
return {id, record}
