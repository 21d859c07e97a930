-- Returns the id and record of some jobs whose webhooks are due. It postpones those webhooks until
-- `claimed_until`, so that no other replica sends them meanwhile.
local due_by, claimed_until, count = unpack(ARGV)
local records = {}
allow_writes_when_full()
for _, id in ipairs(call('ZRANGEBYSCORE', key.webhooks, 0, due_by, 'LIMIT', 0, count)) do
  local record = call('HGET', key.job(id), 'record')
  if record then call('ZADD', key.webhooks, claimed_until, id) else call('ZREM', key.webhooks, id) end
  records[#records + 1] = record and {id, record} or nil
end
return records
