-- A replica that is stopping gives up its slots and jobs without waiting for its lease to end.
-- Returns 1 if it has more, and must call again.
local me, keep_for, large_slots = unpack(ARGV)
if not reclaim(me) then return 1 end
local replicas, limits = roster()
fill(me, replicas, limits, tonumber(large_slots))
renew_keys(replicas, keep_for)
