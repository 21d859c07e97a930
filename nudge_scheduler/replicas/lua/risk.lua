-- Returns the reason that new jobs would be refused, if there is one.
return (select(2, copies_needed(ARGV[1])))
