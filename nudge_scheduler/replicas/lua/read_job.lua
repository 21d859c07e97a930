-- Some fields of a job, found by its id or by its idempotency key.
local by, name = ARGV[1], ARGV[2]
local id = by == 'id' and name or call('GET', key.idempotency(name))
return call('HMGET', key.job(id or ''), unpack(ARGV, 3))
