-- Pauses the line, or resumes it. The next heartbeat then grants the free slots.
even_if_full()
if ARGV[1] == '1' then call('HSET', key.meta, 'paused', '1') else call('HDEL', key.meta, 'paused') end
