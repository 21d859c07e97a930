-- Grants and frees slots, and tracks the replicas. It goes before the scripts that change the
-- queue.
local WEEK = '604800'
local RECOVERY_PAUSE = 1500000  -- microseconds for the replicas to resync after Redis loses its data

-- Redis serves nobody else while a script runs. So a loop over tickets stops after a batch and sets
-- `more`, and the replica calls again.
local BATCH, more = 150, nil

-- Returns the next cursor and some members of a set. A user with no right to SSCAN gets them all.
local function scan(name, cursor, count)
  local page = redis.pcall('SSCAN', name, cursor, 'COUNT', count)
  if page.err then return '0', call('SMEMBERS', name) end
  return page[1], page[2]
end

local now_text = string.format('%d', now)
-- Appends an event for the leader. replicas/events.py decodes it.
local function record_event(event) call('XADD', key.events, '*', 'e', now_text .. ' ' .. event) end

-- Moves a ticket from the queue to a backend's slot. If `backend` is '', it takes no slot.
local function take_slot(id, ticket, backend, machine, set_apart)
  dequeue(id, ticket)
  ticket.backend = backend
  if plan and backend ~= '' then
    ticket.machine = machine or backend
    start_on(ticket.machine, id, ticket)
  end
  if shared and backend ~= '' then
    ticket.charged_at = now_text
    charge(ticket.flow, ticket.cost or 0, 0)
  end
  call('HSET', key.tickets, id, cjson.encode(ticket))
  if backend ~= '' then
    call('HINCRBY', key.busy, backend, '1')
    if ticket.held_until and not set_apart then call('SADD', key.large_running, id) end
    -- The event is a list of words, so the machine's name is percent-encoded.
    local machine_word = (ticket.machine or ''):gsub('[%%%s]', function(c) return ('%%%02X'):format(c:byte()) end)
    record_event('start ' .. id .. ' ' .. machine_word)
    if set_apart then record_event('apart ' .. id) end
    if ticket.affinity then record_event('recency ' .. id .. ' ' .. use_key(ticket.affinity.key, backend)) end
  end
end

-- Makes a replica's job an orphan, which any replica may adopt.
local function disown(replica, job)
  if call('SREM', key.jobs_of(replica), job) == 1 then
    call('HDEL', key.job(job), 'owner')
    call('ZADD', key.orphans, call('HGET', key.job(job), 'number') or 0, job)
  end
end

-- Under a plan, this has the work of each ticket that ended in this call, for the reply.
local works

-- Ends a ticket, and frees its slot if it has one. With `hand_over`, a job's rank is kept for the
-- replica that adopts it. `service` is the slot time by the replica's clock, which unlike Redis's
-- clock never steps.
local function drop(id, outcome, hand_over, service)
  local ticket = load(id)
  if not ticket then return end
  dequeue(id, ticket)
  if (ticket.backend or '') ~= '' and call('HINCRBY', key.busy, ticket.backend, '-1') <= 0 then
    call('HDEL', key.busy, ticket.backend)
  end
  if ticket.held_until then call('SREM', key.large_running, id) end
  if ticket.charged_at then
    local slot_time = (now - ticket.charged_at) / 1e6
    if service and math.abs(slot_time - service) > 1 then slot_time = service end
    -- A time from before the limit was learned may be a hundred times the request's work.
    if plan and ticket.charged_at + 0 < (tonumber(call('HGET', key.meta, 'changed_at')) or 0) then slot_time = 0 end
    charge(ticket.flow, -(ticket.cost or 0), math.max(slot_time, 0))
  end
  call('HDEL', key.tickets, id)
  call('SREM', key.tickets_of(ticket.owner), id)
  call('HDEL', key.grants_of(ticket.owner), id)
  local work = ticket.machine and end_on(ticket.machine, id)
  if work then
    if service and work > service + 1 then work = service end
    works = works or {}
    works[id] = work
    record_event('work ' .. id .. ' ' .. work)
  end
  record_event('end ' .. id .. ' ' .. outcome)
  if hand_over and ticket.job and call('HGET', key.job(ticket.job), 'owner') == ticket.owner then
    call('HSET', key.job(ticket.job), 'rank', ticket.rank)
    disown(ticket.owner, ticket.job)
  end
end

-- Calls `remove` for a batch of a set's members. Returns whether the set is then empty.
local function drain(name, remove)
  local cursor, members = '0', nil
  repeat cursor, members = scan(name, cursor, BATCH) until #members > 0 or cursor == '0'
  for i = 1, math.min(#members, BATCH) do
    remove(members[i])
    call('SREM', name, members[i])
  end
  return call('EXISTS', name) == 0
end

local function abandon(id) drop(id, 'unavailable 0', true) end

-- Frees a batch of a replica's tickets and jobs, starting with its slots. Returns true if none are
-- left. Until then the replica stays listed, so that a later call goes on with it.
local function reclaim(replica)
  call('SET', key.lost(replica), 1, 'EX', WEEK)
  call('HDEL', key.sequences, replica)
  local grants = call('HVALS', key.grants_of(replica))
  for i = 1, math.min(#grants, BATCH) do abandon(grants[i]:match('%S+')) end
  if drain(key.tickets_of(replica), abandon)
      and drain(key.jobs_of(replica), function(job) disown(replica, job) end) then
    call('ZREM', key.leases, replica)
    call('HDEL', key.replicas, replica)
    return true
  end
  local settings = cjson.decode(call('HGET', key.replicas, replica) or 'false')
  if settings then
    settings.gone = true
    call('HSET', key.replicas, replica, cjson.encode(settings))
  end
  call('ZADD', key.leases, '0', replica)
  return false
end

-- Reclaims one batch from the replicas whose leases ended by the given time. A lease of 0 marks a
-- replica that is already known to be gone.
local function reclaim_expired(time)
  local expired = call('ZRANGEBYSCORE', key.leases, 0, time, 'LIMIT', 0, 2)
  if expired[1] and (not reclaim(expired[1]) or expired[2]) then more = true end
end

-- Returns the living replicas, the limit of each backend, the leader, and the number of replicas.
-- A backend's limit is the lowest that any replica gives it. The longest-serving replica leads.
local function read_replicas()
  local stored, replicas, limits, leader, count = call('HGETALL', key.replicas), {}, {}, nil, 0
  for i = 1, #stored, 2 do
    local replica = cjson.decode(stored[i + 1])
    if replica.limits and not replica.gone then
      replicas[stored[i]], count = replica, count + 1
      for backend, slots in pairs(replica.limits) do limits[backend] = math.min(limits[backend] or slots, slots) end
      if not leader or replica.since + 0 < replicas[leader].since + 0 then leader = stored[i] end
    end
  end
  return replicas, limits, leader, count
end

local function busy_slots()
  local stored, busy = call('HGETALL', key.busy), {}
  for i = 1, #stored, 2 do busy[stored[i]] = tonumber(stored[i + 1]) end
  return busy
end

-- What a request counts for at each backend, if not 1, as the calling replica has learned.
local weights = {}

local function next_load(backend, busy) return ((busy[backend] or 0) + 1) * (weights[backend] or 1) end

-- A *group* is a replica's healthy `backends` of one kind, with their `machine` if they are workers.
-- The replica's own fields describe its ordinary group. These two functions select one of them.
local NO_BACKENDS = {backends = {}}
local function ordinary(replica) return replica end
local function for_large(replica) return replica.for_large or NO_BACKENDS end

-- With a `pass_size`, this says instead whether the backend takes such a request beside larger ones.
local function has_room(group, backend, busy, limits, pass_size)
  return (busy[backend] or 0) < limits[backend] and (not plan or machine_admits(group.machine or backend, pass_size))
end

-- Returns the group's least loaded backend that has room. `rotation` spreads out the ties.
local function free_backend(group, busy, limits, rotation, pass_size)
  local best, least, backends = nil, math.huge, group.backends
  for i = 1, #backends do
    local backend = backends[(i + rotation) % #backends + 1]
    local load = next_load(backend, busy)
    if load < least and has_room(group, backend, busy, limits, pass_size) then best, least = backend, load end
  end
  return best
end

-- Returns the ticket to start and its backend, given the front of the queue, which has an affinity
-- key, and the least loaded backend. The front goes to a free backend at which its key is warm. If
-- there is none, the backend that has gone unused for longest takes a ticket whose key is warm
-- there, or else the front.
local function follow_affinity(first, backend, replicas, group_of, busy, limits, large_slots)
  local affinity, owner = first.ticket.affinity, group_of(replicas[first.ticket.owner])
  local least = next_load(backend, busy)
  local warm, most = nil, least + affinity.extra_load
  for _, each in ipairs(owner.backends) do
    local load = next_load(each, busy)
    if load <= most and has_room(owner, each, busy, limits) then
      if recency_of(affinity.key, each) < affinity.warm_keys then warm, most = each, load end
      if load == least and last_used(each) < last_used(backend) then backend = each end
    end
  end
  if warm then return first, warm end
  local other = substitute(first.ticket, backend, large_slots)
  local its_owner = other and replicas[other.ticket.owner]
  for _, each in ipairs(its_owner and group_of(its_owner).backends or {}) do
    if each == backend then return other, backend end
  end
  return first, backend
end

-- A replica that is not listening has probably died. Each of its tickets leaves the queue when it
-- reaches the front, so that it takes no slot while the lease runs out. If the replica is alive,
-- its next call is rejected, and its resync puts the tickets back.
local function set_aside(id, ticket)
  dequeue(id, ticket)
  call('HDEL', key.sequences, ticket.owner)
end

-- These are the grants to the calling replica, which go back in the reply.
local own_grants = {}
-- Gives a ticket a slot and tells its owner. Returns false if the owner is not listening. A grant
-- reads "ID PASSED BACKEND", where PASSED is 1 if an earlier arrival is still waiting. For a ticket
-- with an affinity key, ":RECENCY" follows that digit. If `backend` is '', the grant tells the owner
-- to end the ticket.
local function grant(me, owner, id, ticket, backend, group)
  local passed = call('ZRANGE', key.arrivals, '0', '0')[1] ~= member(id, ticket)
  local recency = ticket.affinity and ':' .. recency_of(ticket.affinity.key, backend) or ''
  local text = id .. (passed and ' 1' or ' 0') .. recency .. ' ' .. backend
  if ticket.owner == me then
    own_grants[#own_grants + 1] = text
  elseif call('PUBLISH', owner.channel, text) == 0 and owner.listens_here then
    set_aside(id, ticket)
    return false
  end
  call('HSET', key.grants_of(ticket.owner), id, text)
  take_slot(id, ticket, backend, group and group.machine, group and group ~= owner)
  return true
end

-- The queue is paused by an operator (`paused`), or briefly after Redis has lost its data.
local function is_paused()
  local paused, paused_until = unpack(call('HMGET', key.meta, 'paused', 'paused_until'))
  if not paused_until then return paused end
  local left = paused_until - now
  if left <= 0 then
    call('HDEL', key.meta, 'paused_until')
  elseif left > RECOVERY_PAUSE then  -- the clock has stepped back
    call('HSET', key.meta, 'paused_until', now + RECOVERY_PAUSE)
  end
  return paused or left > 0
end

-- Grants a batch of the free slots. Returns the caller's grants and the slots in use at each
-- backend. Grants to other replicas are published on their channels.
local function fill(me, replicas, limits, input)
  local busy, split, stop_at = busy_slots(), input.split, loaded + BATCH
  weights = input.weights or weights

  local function any_free_slot(group_of)
    for _, replica in pairs(replicas) do
      if free_backend(group_of(replica), busy, limits, 0) then return true end
    end
  end

  -- Starts a ticket, or drops one that is not wanted. Returns false if its replica has no room.
  local function start(first, group_of, large_slots, pass_size)
    local ticket = first.ticket
    local owner = replicas[ticket.owner]
    local backend = owner and free_backend(group_of(owner), busy, limits, ticket.number, pass_size)
    if ticket.affinity and backend and not pass_size then
      first, backend = follow_affinity(first, backend, replicas, group_of, busy, limits, large_slots)
      ticket, owner = first.ticket, replicas[first.ticket.owner]
    end
    -- The job may have been cancelled through another replica.
    local state = ticket.job and call('HGET', key.job(ticket.job), 'state')
    if state == 'cancelled' or state == false and call('EXISTS', key.cancelled(ticket.job)) == 1 then backend = '' end
    if not owner then
      abandon(first.id)
    elseif not backend then
      return false
    elseif grant(me, owner, first.id, ticket, backend, group_of(owner)) and backend ~= '' then
      busy[backend] = (busy[backend] or 0) + 1
    end
    -- Skipping changes nothing, so a call that stopped after a skip would be repeated for ever.
    if loaded >= stop_at then more, stop_at = true, nil end
    return true
  end

  -- Returns whether the limit on jobs lets one start, or nil if its replica has no room at all.
  local function job_fits(job, group_of, pass_size)
    local owner = replicas[job.ticket.owner]
    local backend = owner and free_backend(group_of(owner), busy, limits, job.ticket.number, pass_size)
    return backend and admits_job(group_of(owner).machine or backend)
  end

  -- Starts tickets in the queue's order, for as long as there is room and `allowed` says so.
  local function start_in_order(group_of, large_slots, allowed)
    local skipped, skips = {}, 0
    while stop_at and skips < LOOK_AHEAD and any_free_slot(group_of) and (not allowed or allowed()) do
      local first = next_to_start(large_slots, skipped)
      if plan and first and first.ticket.job and job_fits(first, group_of) == false then
        first = first_client(large_slots, skipped)
      end
      if not first then return end
      if not start(first, group_of, large_slots) then  -- its replica cannot reach the backends that have room
        skipped[first.subqueue], skips = (skipped[first.subqueue] or 0) + 1, skips + 1
      end
    end
  end

  local function start_beside_larger()
    while plan and stop_at do
      local first = smallest_waiting()
      local group_of = split and first and is_deferred(first.ticket, ONLY_SMALL) and for_large or ordinary
      -- Passing could keep a backend full for ever, so a job whose turn it is takes that room.
      local jobs_wait = first and first.rank > 0 and call('ZCARD', key.arrivals) > call('ZCARD', key.live)
      local due = jobs_wait and (not split or group_of == for_large) and next_to_start(nil, {})
      local job = due and due.ticket.job and job_fits(due, group_of, first.rank) and due
      if not (first and start(job or first, group_of, nil, first.rank)) then return end
    end
  end

  if not (plan or split or any_free_slot(ordinary)) or is_paused() then return own_grants, busy end
  if split then  -- These are the steps of policy/split.py.
    for name, replica in pairs(replicas) do divided[name] = replica.for_large end
    start_in_order(for_large, ONLY_LARGE)
    start_in_order(ordinary, not split.overloaded and ONLY_SMALL or nil)
    start_beside_larger()
    start_in_order(ordinary, ONLY_LARGE, function() return count_large_running() < split.spare end)
    local overdue = stop_at and any_free_slot(ordinary) and count_large_running() == 0 and first_client(0, {})
    if overdue then start(overdue, ordinary, 0) end
    start_in_order(for_large, nil, function() return call('ZCARD', key.live) >= split.backlog end)
  else
    start_in_order(ordinary, input.large_slots)
    start_beside_larger()
  end
  return own_grants, busy
end

-- Returns the reply to a call that is out of sequence. After 'unsure' the replica resyncs. After
-- 'lost' it has no lease, and must also take a new name.
local function rejection(me)
  return cjson.encode({state = call('EXISTS', key.lost(me)) == 1 and 'lost' or 'unsure'})
end

local function queue_keys()
  return {key.queue, key.subqueue('large'), key.subqueue('late'), key.subqueue('late-large'), key.subqueue('by-size'),
          key.arrivals, key.live, key.ordering, key.large_running, key.small, key.may_pass, key.tickets, key.busy,
          key.active('all'), key.active('0'), key.active('1'), key.active('2')}
end

-- Renews the keys' expiry, so that they disappear some time after the last replica has stopped.
-- They never expire while there are unfinished jobs or webhooks.
local function renew_keys(replicas, seconds)
  local unfinished = call('EXISTS', key.jobs_in('queued'), key.jobs_in('running'), key.webhooks) > 0
  local names = queue_keys()
  for _, name in ipairs({key.format, key.meta, key.events, key.leases, key.replicas, key.sequences, key.idle}) do
    names[#names + 1] = name
  end
  for replica in pairs(replicas) do
    names[#names + 1] = key.tickets_of(replica)
    names[#names + 1] = key.grants_of(replica)
  end
  for _, name in ipairs(names) do
    if unfinished then call('PERSIST', name) else call('EXPIRE', name, seconds) end
  end
end
