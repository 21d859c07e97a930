-- One replica's tickets leave and join the line, and whatever slots are then free are granted.
-- With `settings`, the replica begins to state all that it has. With `scan`, it is given a page of
-- the ids that we hold for it, so that it can remove those that have ended.
-- Calls are numbered, so one that comes twice, or late, changes nothing.
local input = cjson.decode(ARGV[1])
local me, ranks, displaced = input.me, {}, {}

local function rank_of(arrival)
  local state = key.state(arrival.flow)
  local position, run, last, epoch = unpack(call('HMGET', state, 'position', 'run', 'last_arrival', 'epoch'))
  position, run = tonumber(position) or 0, tonumber(run) or 0
  position = position + (arrival.by_clock and math.max(now - (tonumber(last) or now), 0) / 1e6 or 1)
  if not (arrival.by_clock and epoch) then epoch = exact(now / 1e6 - position) end
  call('HSET', state, 'position', position, 'epoch', epoch, 'run', arrival.large and run + 1 or '0', 'last_arrival', stamp)
  local offset = tonumber(arrival.offset)
  local rank = position - (arrival.within_run and math.min(offset, run + 0.5) or offset)
  for _, kin in ipairs(arrival.ordering_keys or {}) do
    local _, twins = latest_of(kin)
    rank = math.max(rank, tonumber(twins) or rank)
  end
  for _, kin in ipairs(arrival.ordering_keys or {}) do call('HSET', key.kin, kin, arrival.id .. ' ' .. exact(rank)) end
  return exact(rank), arrival.by_clock and rank + epoch
end

local function join(arrival)
  local id = arrival.id
  if arrival.flow and not shared then shared = call('HSET', key.meta, 'shared', '1') end
  local ticket = load(id)
  local moved = ticket and arrival.backend and ticket.backend and ticket.backend ~= arrival.backend
  if moved or ticket and ticket.owner ~= me then  -- the owner may be a name whose lease was lost
    drop(id, 'retried 0')
    ticket = nil
  end
  if not ticket then
    local kept, owner
    if arrival.job then kept, owner = unpack(call('HMGET', key.job(arrival.job), 'rank', 'owner')) end
    if kept then call('HDEL', key.job(arrival.job), 'rank') end
    local rank, as_of = arrival.rank or kept
    if not rank then rank, as_of = rank_of(arrival) end
    ticket = {owner = me, job = arrival.job, kin = arrival.ordering_keys, rank = rank, stamp = exact(as_of or now / 1e6)}
    if arrival.rank then  -- perhaps from before Redis lost its place, and newcomers go behind it
      local position = tonumber(call('HGET', key.state(arrival.flow), 'position')) or 0
      call('HSET', key.state(arrival.flow), 'position', math.max(position, tonumber(arrival.rank)))
    end
    ticket.flow, ticket.weight, ticket.cost, ticket.unsized = arrival.flow, arrival.weight, arrival.cost, arrival.unsized
    ticket.urgent_from = arrival.urgent_after and exact(now + arrival.urgent_after.left * 1e6)
    local due = arrival.deadline
    ticket.due = due and {
      late_from = exact(now + due.slack * 1e6), back = due.penalty, firm = due.firm, refuse = due.reject,
      allowance = due.allowance, work = string.format('%d', due.work),
    }
    ticket.held_until = arrival.reserve_delay and exact(now + arrival.reserve_delay.left * 1e6)
    ticket.number = call('HINCRBY', key.meta, 'arrivals', '1')
    if owner then call('HSET', key.job(arrival.job), 'arrival', ticket.number) end
    call('HSET', key.tickets, id, cjson.encode(ticket))
    call('SADD', key.tickets_of(me), id)
    note('arrival ' .. id .. ' ' .. arrival.event)
  end
  ranks[id] = ticket.rank
  if ticket.backend then return end
  if arrival.backend then return take_slot(id, ticket, arrival.backend) end
  local name = member(id, ticket)
  enter(lane_of(ticket), ticket.late or ticket.rank, name, ticket.flow)
  call('ZADD', key.arrivals, '0', name)
  if ticket.urgent_from then call('ZADD', key.live, ticket.urgent_from, name) end
  if shared then wake(ticket.flow, arrival.weight, ticket.number) end
  if arrival.deadline and arrival.deadline.work > 0 and not ticket.late then
    local late_id, late = make_room(name, ticket, arrival.deadline.room)
    if late and late.due.refuse then displaced[#displaced + 1] = late_id end
  end
end

local function enrol(settings)
  local earlier = call('HGET', key.replicas, me)
  if call('EXISTS', key.replicas) == 0 then  -- whatever is left of a line is nobody's
    call('UNLINK', unpack(line_keys()))
  end
  -- Redis has forgotten a replica, so it has forgotten the others' slots too: let them all speak.
  if settings.returning and not earlier then call('HSET', key.meta, 'paused_until', now + RECOVERY_PAUSE) end
  settings.since = earlier and cjson.decode(earlier).since or stamp
  call('HSET', key.replicas, me, cjson.encode(settings))
  call('ZADD', key.leases, now + settings.lease, me)
end

-- Removes a ticket that has timed out. If it has a slot already, the grant is repeated instead.
local function expire(id, outcome)
  local text = call('HGET', key.grants_of(me), id)
  if text then mine[#mine + 1] = text else drop(id, outcome) end
  return not text
end

local turn = tonumber(call('HGET', key.turns, me))
if input.settings then
  if input.sequence <= (turn or 0) or call('EXISTS', key.lost(me)) == 1 then return refusal(me) end
elseif turn ~= input.sequence - 1 then
  return refusal(me)
end
call('HSET', key.turns, me, input.sequence)

for _, leaver in ipairs(input.leave) do drop(leaver.id, leaver.outcome, leaver.hand_over, leaver.service) end
if input.settings then enrol(input.settings) end
for _, arrival in ipairs(input.join) do join(arrival) end
if input.reclaim then reclaim_expired(0) end

local replicas, limits = roster()
local answer = {state = 'ok', grants = mine, ranks = ranks}
answer.busy = input.slots_unreported and busy_slots() or select(2, fill(me, replicas, limits, input.large_slots))
for _, id in ipairs(displaced) do
  local ticket = load(id)
  local owner = ticket and not ticket.backend and replicas[ticket.owner]
  if owner then grant(me, owner, id, ticket, '') end
end
if input.expire then
  answer.expired = {}
  for _, each in ipairs(input.expire) do
    if expire(each.id, each.outcome) then table.insert(answer.expired, each.id) end
  end
end
if input.scan then answer.cursor, answer.found = scan(key.tickets_of(me), input.scan, '1000') end
if input.settings then answer.grants = call('HVALS', key.grants_of(me)) end
answer.depth, answer.more = call('ZCARD', key.arrivals), more
return cjson.encode(answer)
