-- Gives up the slots and jobs of a replica that is stopping, without waiting for its lease to end.
-- Returns 1 if some remain, in which case the replica must call again.
local me, keep_for, large_rules = unpack(ARGV)
plan = planned
if not leases.reclaim(me) then return 1 end
local replicas, limits = read_replicas()
fill(me, replicas, limits, cjson.decode(large_rules))
leases.renew_keys(replicas, keep_for)
