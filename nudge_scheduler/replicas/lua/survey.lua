-- Returns the queue's depth, the number of the newest arrival, and the oldest waiting tickets.
local ids = call('ZRANGE', key.arrivals, 0, ARGV[1] - 1)
for i, name in ipairs(ids) do ids[i] = name:sub(17) end
local tickets = #ids > 0 and call('HMGET', key.tickets, unpack(ids)) or {}
return {call('ZCARD', key.arrivals), call('HGET', key.meta, 'arrivals') or 0, tickets}
