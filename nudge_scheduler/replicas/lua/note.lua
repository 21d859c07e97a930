-- Reads a note or, given content and a lifetime, writes it. A note is a named value that the
-- replicas share, such as a checkpoint of what has been learned.
local name, content, keep_for = unpack(ARGV)
if not content then return call('GET', key.note(name)) end
allow_writes_when_full()
return call('SET', key.note(name), content, 'EX', keep_for)
