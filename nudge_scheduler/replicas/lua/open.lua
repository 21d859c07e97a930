-- Returns the version of the format stored under this prefix, after raising it to ARGV[1]. Older
-- data needs no migration. The higher version only keeps replicas of older releases from starting.
allow_writes_when_full()
local found = tonumber(call('GET', key.format))
if not found then
  call('SET', key.format, ARGV[1], 'EX', 86400)
elseif found < tonumber(ARGV[1]) then
  call('SET', key.format, ARGV[1], 'KEEPTTL')
end
return call('GET', key.format)
