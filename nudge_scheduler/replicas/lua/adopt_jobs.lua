-- Gives this replica some jobs that have none. If it is unsure what it has, returns all of those.
local me, count, unsure = unpack(ARGV)
if not call('ZSCORE', key.leases, me) then return redis.error_reply('ERR this replica has no lease') end
local ids = call('ZRANGE', key.orphans, 0, count - 1)
for _, id in ipairs(ids) do
  call('ZREM', key.orphans, id)
  if call('EXISTS', key.job(id)) == 1 then
    call('HSET', key.job(id), 'owner', me)
    call('SADD', key.jobs_of(me), id)
  end
end
local records = {}
for _, id in ipairs(unsure == '1' and call('SMEMBERS', key.jobs_of(me)) or ids) do
  records[#records + 1] = call('HGET', key.job(id), 'record') or nil
end
return records
