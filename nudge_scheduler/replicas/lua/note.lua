-- Reads a note or, given content and a lifetime, writes it.
local name, content, keep_for = unpack(ARGV)
if not content then return call('GET', key.note(name)) end
even_if_full()
return call('SET', key.note(name), content, 'EX', keep_for)
