-- Returns Redis's time, the next cursor, and the queue's events after `cursor`. Earlier events have
-- been read, and are deleted. An empty cursor starts at the end of the stream.
local cursor, count = unpack(ARGV)
if cursor == '' then
  local last = call('XREVRANGE', key.events, '+', '-', 'COUNT', 1)[1]
  return {now, last and last[1] or '0-0', {}}
end
local events = {}
local entries = call('XRANGE', key.events, '(' .. cursor, '+', 'COUNT', count)
call('XTRIM', key.events, 'MINID', cursor)
for i, entry in ipairs(entries) do cursor, events[i] = entry[1], entry[2][2] end
return {now, cursor, events}
