-- Reads one piece of a large body or, given content, writes it. Bodies are split because copying a
-- whole one would block Redis, and so delay every handoff.
local UNCLAIMED_FOR = '60'
local id, number, content = unpack(ARGV)
if not content then return call('HGET', key.body(id), number) end
call('HSET', key.body(id), number, content)
if call('EXISTS', key.job(id)) == 0 then call('EXPIRE', key.body(id), UNCLAIMED_FOR) end
