-- Renews one replica's lease, reclaims what the dead held, and repeats any grants that it missed.
local EVENTS_KEPT = '300000'
local input = cjson.decode(ARGV[1])
local me = input.me
if tonumber(call('HGET', key.turns, me)) ~= input.sequence then return refusal(me) end

-- If nobody has been heard from, Redis was away or its clock has stepped: everyone gets a new lease.
local silence = now - (tonumber(call('HGET', key.meta, 'last_beat')) or 0)
if silence > input.lease / 2 or silence < 0 then
  for _, replica in ipairs(call('ZRANGEBYSCORE', key.leases, '(0', '+inf')) do
    call('ZADD', key.leases, silence < 0 and 'LT' or 'GT', now + input.lease, replica)
  end
end
call('HSET', key.meta, 'last_beat', now)
call('ZADD', key.leases, now + input.lease, me)
reclaim_expired(now)

local replicas, limits, leader, count = roster()
if leader == me then call('HSET', key.meta, 'policy', input.policy) end
local _, busy = fill(me, replicas, limits, input.large_slots)
renew_keys(replicas, input.keep_for)
call('XTRIM', key.events, 'MAXLEN', '~', EVENTS_KEPT)  -- should the leader not be reading them

local elsewhere, mixed = 0, false
for name, replica in pairs(replicas) do
  for _, backend in ipairs(name ~= me and replica.backends or {}) do elsewhere = elsewhere + limits[backend] end
  mixed = mixed or not replica.format
end
return cjson.encode({
  state = 'ok', grants = call('HVALS', key.grants_of(me)), busy = busy, depth = call('ZCARD', key.arrivals),
  limits = limits, replicas = count, leads = leader == me, policy = call('HGET', key.meta, 'policy'),
  orphans = call('ZCARD', key.orphans), elsewhere = elsewhere, mixed = mixed,
  paused = call('HGET', key.meta, 'paused'), more = more,
})
