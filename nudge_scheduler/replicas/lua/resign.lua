-- A replica that is stopping gives up its slots and jobs without waiting for its lease to end.
local me = ARGV[1]
reclaim(me)
local replicas, limit = roster()
fill(me, replicas, limit)
