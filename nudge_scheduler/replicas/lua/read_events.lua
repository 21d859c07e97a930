-- The line's events after `cursor`, and the time. Those before it have been used, and go.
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
