-- Gives this replica some jobs that have no owner, from the set 'orphans' or 'retried', and returns
-- their ids. If it is unsure what it owns, it gets the ids of all its jobs. The records are read
-- separately, to keep this script short.
local me, from, count, unsure = unpack(ARGV)
if not call('ZSCORE', key.leases, me) then return redis.error_reply('ERR this replica has no lease') end
local ids = call('ZRANGE', key[from], 0, count - 1)
for _, id in ipairs(ids) do
  call('ZREM', key[from], id)
  if call('EXISTS', key.job(id)) == 1 then
    call('HSET', key.job(id), 'owner', me)
    call('SADD', key.jobs_of(me), id)
  end
end
return unsure == '1' and call('SMEMBERS', key.jobs_of(me)) or ids
