-- Returns the names of the service that has jobs or a living replica under this prefix, if any.
local in_use = call('ZRANGEBYSCORE', key.leases, now, '+inf', 'LIMIT', 0, 1)[1]
  or call('EXISTS', key.jobs_in('queued'), key.jobs_in('running'), key.webhooks, key.ended) > 0
return in_use and call('HGET', key.meta, 'service')
