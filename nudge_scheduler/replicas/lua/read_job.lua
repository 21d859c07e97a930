-- Returns some fields of a job, which is found by its id or by its idempotency key.
local by, name = ARGV[1], ARGV[2]
local id = by == 'id' and name or call('GET', key.idempotency(name))
return call('HMGET', key.job(id or ''), unpack(ARGV, 3))
