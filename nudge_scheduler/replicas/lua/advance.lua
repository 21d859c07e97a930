-- Applies one replica's delta (see replicas/allocator.py), and grants the slots that are then free:
-- 1. Check `sequence`, so that a repeated or delayed call changes nothing.
-- 2. Drop the tickets in `leave`.
-- 3. Register the replica if there are `settings`, which mark the start of a resync.
-- 4. Add the tickets in `join`.
-- 5. Grant the free slots, unless the replica has yet to report some that it is using.
-- 6. End the tickets that were demoted and are to be rejected, and those in `expire`.
-- 7. With `scan`, return a page of the replica's ids, so that it can remove those that have ended.
local input = cjson.decode(ARGV[1])
local me, ranks, displaced, data_lost = input.me, {}, {}, nil

local joining = on_first_use(function(joining)
  -- Advances the flow's position, as RankedQueue.count_arrival does. Returns the arrival's rank and,
  -- under a rule that ranks by the clock, that rank as a time.
  local function rank_of(arrival)
    local state = key.state(arrival.flow)
    local position, run, last, epoch = unpack(call('HMGET', state, 'position', 'run', 'last_arrival', 'epoch'))
    position, run = tonumber(position) or 0, tonumber(run) or 0
    position = position + (arrival.by_clock and math.max(now - (tonumber(last) or now), 0) / 1e6 or 1)
    if not (arrival.by_clock and epoch) then epoch = exact(now / 1e6 - position) end
    call('HSET', state, 'position', position, 'epoch', epoch, 'run', arrival.large and run + 1 or '0', 'last_arrival', now_text)
    local offset = tonumber(arrival.offset)
    local rank = position - (arrival.within_run and math.min(offset, run + 0.5) or offset)
    for _, ordering_key in ipairs(arrival.ordering_keys or {}) do
      local _, earlier_rank = latest_with_key(ordering_key)
      rank = math.max(rank, tonumber(earlier_rank) or rank)
    end
    for _, ordering_key in ipairs(arrival.ordering_keys or {}) do
      call('HSET', key.ordering, ordering_key, arrival.id .. ' ' .. exact(rank))
    end
    return exact(rank), arrival.by_clock and rank + epoch
  end

  -- Stores and enqueues an arrival (see replicas/lease_request.py). A resync repeats arrivals, so the
  -- ticket may exist already. An arrival that names a `backend` is already running there.
  function joining.join(arrival)
    local id = arrival.id
    if arrival.flow and not shared then shared = call('HSET', key.meta, 'shared', '1') end
    local ticket = load(id)
    local moved = ticket and arrival.backend and ticket.backend and ticket.backend ~= arrival.backend
    -- A different owner may be this replica's former name, from before it lost its lease.
    if moved or ticket and ticket.owner ~= me then
      drop(id, 'retried 0')
      ticket = nil
    end
    if not ticket then
      local kept_rank, owner
      if arrival.job then kept_rank, owner = unpack(call('HMGET', key.job(arrival.job), 'rank', 'owner')) end
      if kept_rank then call('HDEL', key.job(arrival.job), 'rank') end
      local rank, ordered_at = arrival.rank or kept_rank
      if not rank then rank, ordered_at = rank_of(arrival) end
      ticket = {owner = me, job = arrival.job, kin = arrival.ordering_keys, rank = rank, stamp = exact(ordered_at or now / 1e6)}
      -- The rank may date from before Redis lost its data. New arrivals must still go behind it.
      if arrival.rank then
        local position = tonumber(call('HGET', key.state(arrival.flow), 'position')) or 0
        call('HSET', key.state(arrival.flow), 'position', math.max(position, tonumber(arrival.rank)))
      end
      ticket.flow, ticket.weight, ticket.cost, ticket.unsized = arrival.flow, arrival.weight, arrival.cost, arrival.unsized
      ticket.urgent_from = not arrival.job and exact(now - (arrival.waited or 0) * 1e6) or nil
      local deadline = arrival.deadline
      ticket.due = deadline and {
        late_from = exact(now + deadline.slack * 1e6), back = deadline.penalty, firm = deadline.firm, refuse = deadline.reject,
        allowance = deadline.allowance, work = string.format('%d', deadline.work),
      }
      ticket.held_until = arrival.reserve_delay and exact(now + arrival.reserve_delay.left * 1e6)
      ticket.small = input.split and not ticket.held_until or nil
      ticket.pass_size, ticket.affinity = arrival.pass_size, arrival.affinity
      ticket.route, ticket.computing = arrival.route, arrival.computing
      ticket.number = call('HINCRBY', key.meta, 'arrivals', '1')
      if owner then call('HSET', key.job(arrival.job), 'arrival', ticket.number) end
      call('HSET', key.tickets, id, cjson.encode(ticket))
      call('SADD', key.tickets_of(me), id)
      record_event('arrival ' .. id .. ' ' .. arrival.event)
      if ticket.affinity then record_event('key ' .. id .. ' ' .. ticket.affinity.key) end
    end
    ranks[id] = ticket.rank
    if ticket.backend then return end
    if arrival.backend then return take_slot(id, ticket, arrival.backend, arrival.machine, arrival.set_apart) end
    local name = member(id, ticket)
    enter(subqueue_of(ticket), ticket.late or ticket.rank, name, ticket.flow)
    call('ZADD', key.arrivals, '0', name)
    if ticket.urgent_from then call('ZADD', key.live, ticket.urgent_from, name) end
    if ticket.small then call('ZADD', key.small, '0', name) end
    if ticket.pass_size then call('ZADD', key.may_pass, ticket.pass_size, name) end
    if ticket.affinity then enter(key.with_key(ticket.affinity.key), ticket.stamp, name, true) end
    if shared then fair.activate(ticket.flow, arrival.weight, ticket.number, arrival.job) end
    if arrival.deadline and arrival.deadline.work > 0 and not ticket.late then
      local demoted_id, demoted = deadlines.make_room(name, ticket, arrival.deadline.room)
      if demoted and demoted.due.refuse then displaced[#displaced + 1] = demoted_id end
    end
  end

  -- Records the replica's settings, and starts its lease.
  function joining.enrol(settings)
    local earlier = call('HGET', key.replicas, me)
    -- If no replica is registered, any remaining tickets have no owner.
    if call('EXISTS', key.replicas) == 0 then
      call('UNLINK', unpack(leases.queue_keys()))
    end
    -- If Redis has forgotten this replica, it has also forgotten which slots the others are using.
    -- The pause gives them time to resync. The replica also puts back what it knows of the queue.
    data_lost = settings.returning and not earlier or nil
    if data_lost then
      paused, paused_until = paused or input.paused, now + RECOVERY_PAUSE
      call('HSET', key.meta, 'paused_until', paused_until)
      call('SET', key.format, settings.format, 'NX', 'EX', 86400)
      if input.paused then call('HSET', key.meta, 'paused', '1') end
      if input.secret and not call('HGET', key.meta, 'secret') then call('HSET', key.meta, 'secret', input.secret) end
    end
    if input.service then call('HSET', key.meta, 'service', input.service) end
    settings.since = earlier and cjson.decode(earlier).since or now_text
    call('HSET', key.replicas, me, cjson.encode(settings))
    call('ZADD', key.leases, now + settings.lease, me)
  end
end)

local last_sequence = tonumber(call('HGET', key.sequences, me))
if input.settings then
  if input.sequence <= (last_sequence or 0) or call('EXISTS', key.lost(me)) == 1 then return leases.rejection(me) end
elseif last_sequence ~= input.sequence - 1 then
  return leases.rejection(me)
end
call('HSET', key.sequences, me, input.sequence)
plan = input.planned and planned

for _, departure in ipairs(input.leave) do drop(departure.id, departure.outcome, departure.hand_over, departure.service) end
if input.settings then joining.enrol(input.settings) end
for _, arrival in ipairs(input.join) do joining.join(arrival) end
if input.reclaim then leases.reclaim_expired(0) end

local replicas, limits = read_replicas()
local reply = {state = 'ok', grants = own_grants, ranks = ranks, works = works, data_lost = data_lost}
reply.busy = input.slots_unreported and busy_slots() or fill(me, replicas, limits, input)
for _, id in ipairs(displaced) do
  local ticket = load(id)
  local owner = ticket and not ticket.backend and replicas[ticket.owner]
  if owner then grant(me, owner, id, ticket, '') end
end
if input.expire then
  reply.expired = {}
  for _, each in ipairs(input.expire) do
    -- If a ticket that has timed out has a slot already, the grant is repeated instead.
    local text = call('HGET', key.grants_of(me), each.id)
    if not text then drop(each.id, each.outcome) end
    table.insert(text and own_grants or reply.expired, text or each.id)
  end
end
if input.scan then reply.cursor, reply.found = leases.scan(key.tickets_of(me), input.scan, '1000') end
if input.settings then reply.grants = call('HVALS', key.grants_of(me)) end
reply.depth, reply.clients, reply.more = call('ZCARD', key.arrivals), call('ZCARD', key.live), more
return cjson.encode(reply)
