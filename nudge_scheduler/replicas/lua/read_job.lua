-- Returns the id and some fields of a job, which is found by its id or by its idempotency key.
local by, name = ARGV[1], ARGV[2]
local id = by == 'id' and name or call('GET', key.idempotency(name)) or ''
return {id, unpack(call('HMGET', key.job(id), unpack(ARGV, 3)))}
