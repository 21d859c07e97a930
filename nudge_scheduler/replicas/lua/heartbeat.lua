-- Renews one replica's lease, reclaims the slots and jobs of expired replicas, and grants free
-- slots. The reply repeats all the replica's grants, in case it missed one. It also has `leads`
-- (the caller is the leader), `elsewhere` (the sum of the slots that each other replica can reach)
-- and `machines` (the replicas' groups of workers; true if for large requests).
local EVENTS_KEPT = '300000'
local POLICY = 'policy:' .. @VERSION@  -- Each release reads only a policy of its own.
local input = cjson.decode(ARGV[1])
local me = input.me
if tonumber(call('HGET', key.sequences, me)) ~= input.sequence then return leases.rejection(me) end

-- If no replica has sent a heartbeat lately, Redis was unreachable or its clock has stepped. That
-- is not the replicas' fault, so each of them gets a new lease.
local silence = now - (tonumber(call('HGET', key.meta, 'last_beat')) or 0)
if silence > input.lease / 2 or silence < 0 then
  for _, replica in ipairs(call('ZRANGEBYSCORE', key.leases, '(0', '+inf')) do
    call('ZADD', key.leases, silence < 0 and 'LT' or 'GT', now + input.lease, replica)
  end
end
call('HSET', key.meta, 'last_beat', now)
call('ZADD', key.leases, now + input.lease, me)
if input.turned_away then call('HINCRBY', key.meta, 'turned_away', input.turned_away) end
plan = input.planned and planned
leases.reclaim_expired(now)

local replicas, limits, leader, count = read_replicas()
if leader == me then
  call('HSET', key.meta, POLICY, input.policy)
  machines.set_plan(input.plan)
  if input.changes and input.changes ~= (call('HGET', key.meta, 'changes') or '0') then
    call('HSET', key.meta, 'changes', input.changes, 'changed_at', now_text)
  end
end
local busy = fill(me, replicas, limits, input)
leases.renew_keys(replicas, input.keep_for)
-- This bounds the stream in case the leader is not reading it.
call('XTRIM', key.events, 'MAXLEN', '~', EVENTS_KEPT)

local elsewhere, groups = 0, {}
for name, replica in pairs(replicas) do
  for _, group in ipairs({replica, replica.for_large}) do
    for _, backend in ipairs(name ~= me and group.backends or {}) do elsewhere = elsewhere + limits[backend] end
    if group.machine and #group.backends > 0 then groups[group.machine] = group ~= replica end
  end
end
return cjson.encode({
  state = 'ok', grants = call('HVALS', key.grants_of(me)), busy = busy, depth = call('ZCARD', key.arrivals),
  clients = call('ZCARD', key.live), limits = limits, replicas = count, leads = leader == me, policy = call('HGET', key.meta, POLICY),
  orphans = call('ZCARD', key.orphans), elsewhere = elsewhere, machines = groups,
  paused = paused, turned_away = call('HGET', key.meta, 'turned_away'), more = more,
})
