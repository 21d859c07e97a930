-- Pauses or resumes the queue. After it is resumed, the next heartbeat grants the free slots.
allow_writes_when_full()
if ARGV[1] == '1' then call('HSET', key.meta, 'paused', '1') else call('HDEL', key.meta, 'paused') end
