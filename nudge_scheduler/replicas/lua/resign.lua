-- A replica that is stopping gives up its slots and jobs without waiting for its lease to end.
local me, keep_for = unpack(ARGV)
reclaim(me)
local replicas, limit = roster()
fill(me, replicas, limit)
renew_keys(replicas, keep_for)
