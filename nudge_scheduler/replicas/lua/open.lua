-- The format of what is stored under this prefix. An earlier one needs no change but its number,
-- which keeps replicas of that release from starting.
even_if_full()
local found = tonumber(call('GET', key.format))
if not found then
  call('SET', key.format, ARGV[1], 'EX', 86400)
elseif found < tonumber(ARGV[1]) then
  call('SET', key.format, ARGV[1], 'KEEPTTL')
end
return call('GET', key.format)
