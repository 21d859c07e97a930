-- Reads a note or, given content and a lifetime, writes it.
local name, content, keep_for = unpack(ARGV)
if content then return call('SET', key.note(name), content, 'EX', keep_for) end
return call('GET', key.note(name))
