-- Records an attempt at a job's webhook. With no next one due, it is settled, and that is final.
local id, record, due, finished_at, keep_for = unpack(ARGV)
even_if_full()
if call('ZREM', key.webhooks, id) == 0 then return end
call('HSET', key.job(id), 'record', record)
if due == '' then retire(id, finished_at, keep_for) else call('ZADD', key.webhooks, due, id) end
