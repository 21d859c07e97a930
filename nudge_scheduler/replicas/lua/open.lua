-- The format of what is stored under this prefix, which is ours if nothing is.
even_if_full()
call('SET', key.format, ARGV[1], 'NX', 'EX', 86400)
return call('GET', key.format)
