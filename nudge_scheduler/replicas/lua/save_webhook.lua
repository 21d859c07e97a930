-- Records an attempt to deliver a job's webhook. If no retry is due, the job is retired, and any
-- later call for it changes nothing.
local id, record, due, finished_at, keep_for, damaged = unpack(ARGV)
if not (damaged == '1' or ended_at(id, finished_at)) then return end
allow_writes_when_full()
if call('ZREM', key.webhooks, id) == 0 then return end
call('HSET', key.job(id), 'record', record)
if due == '' then retire(id, finished_at, keep_for) else call('ZADD', key.webhooks, due, id) end
