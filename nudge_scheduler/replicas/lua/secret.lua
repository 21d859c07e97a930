-- Returns the secret that the replicas share, which becomes ARGV[1] if there is none yet.
local stored = call('HGET', key.meta, 'secret')
if stored then return stored end
allow_writes_when_full()
local is_new = call('EXISTS', key.meta) == 0
call('HSET', key.meta, 'secret', ARGV[1])
if is_new then call('EXPIRE', key.meta, 86400) end
return ARGV[1]
