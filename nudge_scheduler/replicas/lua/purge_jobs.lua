-- Deletes some jobs that ended before a time. Returns how many.
local before, count = unpack(ARGV)
local ids = call('ZRANGEBYSCORE', key.ended, 0, '(' .. before, 'LIMIT', 0, count)
for _, id in ipairs(ids) do delete(id) end
return #ids
