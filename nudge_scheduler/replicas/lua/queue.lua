-- Keeps the waiting tickets in order and chooses the next to start. It is the counterpart of
-- policy/queue.py and policy/fair_queue.py. The replicas compute priority offsets and deadlines.
-- Some keys expire and others do not, so every id that is found is checked against `key.tickets`.
--
-- A ticket is stored as JSON, with these fields. Times are Redis's, in microseconds unless stated.
--   owner, job    the replica that sent it, and the id of its job if it has one
--   number, rank  its arrival number, and its rank within its flow
--   stamp         its rank as a time in seconds, for comparison with demoted tickets
--   kin           its ordering keys; tickets that share one keep their order
--   flow, weight  its flow, and that flow's weight in fair queuing
--   cost          the seconds charged to its flow when it starts; `unsized` if it had no estimate
--   urgent_from   for a request that is not a job, the time at which it arrived
--   held_until    for a large ticket, the time until which it may not take a reserved slot
--   small         under a split by size, it is not large
--   due           its DeadlineState (policy/ranks.py): `late_from` is when its slack ends, `back` is
--                 its penalty, and `refuse` says to reject it when it is demoted to make room
--   late          once it has been demoted, its score: `stamp` plus the penalty
--   affinity      its affinity `key`, with the fields of Affinity (policy/affinity.py) at its arrival
--   route         under --slots auto; with it come `computing`, its estimated time on the cores, and
--                 `pass_size` if it may start beside larger requests
--   backend       set once it has been granted; '' if the grant ended it without a slot
--   charged_at    the time at which its flow was charged
local LOOK_AHEAD, DEMOTIONS_AT_ONCE = @LOOK_AHEAD@, @DEMOTIONS_AT_ONCE@
local OVERDUE_EVERY, SIMILAR_DEADLINES = @OVERDUE_EVERY@, @SIMILAR_DEADLINES@

local loaded = 0  -- counts the tickets read, as a measure of the work that this call has done
-- Returns the ticket with this id, or false if it has ended.
local function load(id)
  loaded = loaded + 1
  local stored = call('HGET', key.tickets, id)
  return stored and cjson.decode(stored)
end

-- Returns the name under which a ticket appears in sorted sets.
local function member(id, ticket) return numbered(ticket.number, id) end

local function subqueue_of(ticket)
  local name = ticket.held_until and (ticket.late and 'late-large' or 'large') or ticket.late and 'late' or 'line'
  return key.subqueue(name, ticket.flow)
end

local function enter(subqueue, score, name, expires)
  local added = call('ZADD', subqueue, score, name)
  -- Flows and affinity keys are too many for the heartbeat to renew, so each write does it.
  if expires then call('EXPIRE', subqueue, MONTH) end
  return added == 1
end

local deadlines = on_first_use(function(deadlines)
  -- Removes a ticket from its flow's backlog, which is the total work of the tickets in 'by-size'.
  function deadlines.leave_backlog(name, flow)
    local work = call('ZSCORE', key.subqueue('by-size', flow), name)
    if not work then return end
    call('ZREM', key.subqueue('by-size', flow), name)
    call('HINCRBY', key.state(flow), 'backlog', '-' .. work)
  end

  -- Moves a ticket behind those that can still meet their deadlines.
  function deadlines.demote(id, ticket)
    local name = member(id, ticket)
    call('ZREM', subqueue_of(ticket), name)
    deadlines.leave_backlog(name, ticket.flow)
    ticket.late = exact(ticket.stamp + ticket.due.back)
    call('HSET', key.tickets, id, cjson.encode(ticket))
    enter(subqueue_of(ticket), ticket.late, name, ticket.flow)
  end

  -- Adds the newcomer to the backlog. If more than `room` of work is ahead of it, so that it would
  -- miss its deadline, demotes the largest ticket and returns that one's id and ticket.
  function deadlines.make_room(name, newcomer, room)
    local deadline, flow = newcomer.due, newcomer.flow
    local by_size = key.subqueue('by-size', flow)
    if call('EXISTS', by_size) == 0 then call('HSET', key.state(flow), 'backlog', '0') end
    if not enter(by_size, deadline.work, name, flow) then return end
    if call('HINCRBY', key.state(flow), 'backlog', deadline.work) - deadline.work <= room then return end
    local largest = call('ZRANGE', by_size, '-1', '-1')[1]
    local id = largest:sub(17)
    local ticket = load(id)
    if not ticket or ticket.backend then return deadlines.leave_backlog(largest, flow) end
    -- A client must not be able to push others back by stating a short deadline.
    if ticket.due.allowance > SIMILAR_DEADLINES * deadline.allowance then return end
    deadlines.demote(id, ticket)
    return id, ticket
  end
end)

-- Returns the id and rank of the latest waiting ticket that has this ordering key.
local function latest_with_key(ordering_key) return (call('HGET', key.ordering, ordering_key) or ''):match('(%S+) (%S+)') end

-- Removes a waiting ticket from every index of the queue. The ticket itself stays stored.
local function dequeue(id, ticket)
  if ticket.backend then return end
  local name = member(id, ticket)
  call('ZREM', subqueue_of(ticket), name)
  call('ZREM', key.arrivals, name)
  if ticket.urgent_from then call('ZREM', key.live, name) end
  if ticket.small then call('ZREM', key.small, name) end
  if ticket.pass_size then call('ZREM', key.may_pass, name) end
  if ticket.affinity then
    call('ZREM', key.with_key(ticket.affinity.key), name)
    call('ZREM', key.late_with_key(ticket.affinity.key), name)
  end
  if ticket.due then deadlines.leave_backlog(name, ticket.flow) end
  for _, ordering_key in ipairs(ticket.kin or {}) do
    if latest_with_key(ordering_key) == id then call('HDEL', key.ordering, ordering_key) end
  end
  if shared then fair.deactivate_if_empty(ticket.flow) end
end

local seen_running = {}
local function count_large_running()
  local running = 0
  for _, id in ipairs(call('SMEMBERS', key.large_running)) do
    seen_running[id] = seen_running[id] or call('HGET', key.tickets, id)
    if seen_running[id] then running = running + 1 else call('SREM', key.large_running, id) end
  end
  return running
end

local ONLY_SMALL, ONLY_LARGE = 'only small', 'only large'
local divided = {}  -- the replicas that have healthy backends of both kinds

-- Returns whether a ticket must wait because the free slots are for requests of another size.
local function is_deferred(ticket, large_slots)
  if large_slots == ONLY_LARGE then return not ticket.held_until end
  if large_slots == ONLY_SMALL then return ticket.held_until and divided[ticket.owner] end
  local deferred_until = large_slots and tonumber(ticket.held_until)
  return deferred_until and now < deferred_until and (large_slots == 0 or count_large_running() >= large_slots)
end

-- Returns the first waiting ticket of a subqueue, after the `skipped[subqueue]` that cannot start.
-- Stale members are removed on the way.
local function front(subqueue, skipped)
  local at = skipped[subqueue] or '0'
  while true do
    local name, rank = unpack(call('ZRANGE', subqueue, at, at, 'WITHSCORES'))
    if not name then return end
    local id = name:sub(17)
    local ticket = load(id)
    if ticket and not ticket.backend then
      return {subqueue = subqueue, name = name, rank = tonumber(rank), id = id, ticket = ticket}
    end
    call('ZREM', subqueue, name)
  end
end

local function before(one, rank, name) return one.rank < rank or one.rank == rank and one.name < name end

-- Returns the oldest ticket that is no job and is not deferred.
local function first_client(large_slots, skipped)
  local from = skipped[key.live] or 0
  for at = from, from + LOOK_AHEAD - 1 do
    local client = front(key.live, {[key.live] = at})
    if not (client and is_deferred(client.ticket, large_slots)) then return client end
  end
end

-- Returns the first ticket of two subqueues that is not deferred.
local function first_of(subqueue, large_subqueue, large_slots, skipped)
  local first, large = front(subqueue, skipped), front(large_subqueue, skipped)
  if first and is_deferred(first.ticket, large_slots) then first = nil end
  if not large or is_deferred(large.ticket, large_slots) then return first end
  return (not first or before(large, first.rank, first.name)) and large or first
end

-- Demotes a flow's tickets that can no longer be on time, and returns the one with the lowest rank.
local function first_in_flow(flow, large_slots, skipped)
  local line, large = key.subqueue('line', flow), key.subqueue('large', flow)
  local first = first_of(line, large, large_slots, skipped)
  for _ = 1, DEMOTIONS_AT_ONCE do
    if not (first and first.ticket.due and now > tonumber(first.ticket.due.late_from)) then break end
    deadlines.demote(first.id, first.ticket)
    first = first_of(line, large, large_slots, skipped)
  end
  local late, late_large = key.subqueue('late', flow), key.subqueue('late-large', flow)
  local demoted = call('EXISTS', late, late_large) > 0 and first_of(late, late_large, large_slots, skipped) or nil
  if not (first and demoted) then return first or demoted end
  if not before(demoted, tonumber(first.ticket.stamp) or now / 1e6, first.name) then return first end
  -- This demoted ticket has served its penalty. Unless that is firm, it gets one start in several.
  local goes_first = demoted.ticket.due.firm or call('HINCRBY', key.state(flow), 'late_passed', '1') % OVERDUE_EVERY == 0
  return goes_first and demoted or first
end

-- Returns the ticket to start next, in the form that `front` gives. `large_slots` is the most slots
-- that large requests may use, nil for any number, ONLY_SMALL or ONLY_LARGE.
local function next_to_start(large_slots, skipped)
  local chosen
  if shared then
    chosen = fair.choose(function(flow) return first_in_flow(flow, large_slots, skipped) end, LOOK_AHEAD)
  else
    chosen = first_in_flow(nil, large_slots, skipped)
  end
  -- There may be more flows with only large requests than one choice can skip.
  return chosen or large_slots == ONLY_SMALL and front(key.small, skipped) or nil
end
