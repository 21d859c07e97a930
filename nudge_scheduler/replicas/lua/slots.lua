-- Goes before the scripts that change the line: tickets, slots and replicas.
local WEEK = '604800'
local RECOVERY_PAUSE = 1500000  -- after Redis has lost its data

-- Redis serves nobody else while a script runs. So a loop over tickets stops after a batch and sets
-- `more`, and the replica calls again.
local BATCH, more = 150, nil

-- Returns the next cursor and some members of a set. A user with no right to SSCAN gets them all.
local function scan(name, cursor, count)
  local page = redis.pcall('SSCAN', name, cursor, 'COUNT', count)
  if page.err then return '0', call('SMEMBERS', name) end
  return page[1], page[2]
end

local stamp = string.format('%d', now)
local function note(event) call('XADD', key.events, '*', 'e', stamp .. ' ' .. event) end

local function take_slot(id, ticket, backend)
  step_out(id, ticket)
  ticket.backend = backend
  if shared and backend ~= '' then
    ticket.charged_at = stamp
    charge(ticket.flow, ticket.cost or 0, 0)
  end
  call('HSET', key.tickets, id, cjson.encode(ticket))
  if backend ~= '' then
    call('HINCRBY', key.busy, backend, '1')
    if ticket.held_until then call('SADD', key.large_running, id) end
    note('start ' .. id)
  end
end

local function disown(replica, job)
  if call('SREM', key.jobs_of(replica), job) == 1 then
    call('HDEL', key.job(job), 'owner')
    call('ZADD', key.orphans, call('HGET', key.job(job), 'number') or 0, job)
  end
end

-- With `hand_over`, a job's place is kept for the replica that adopts it.
-- `service` is how long the slot was held by the replica's clock, which unlike Redis's never steps.
local function drop(id, outcome, hand_over, service)
  local ticket = load(id)
  if not ticket then return end
  step_out(id, ticket)
  if (ticket.backend or '') ~= '' and call('HINCRBY', key.busy, ticket.backend, '-1') <= 0 then
    call('HDEL', key.busy, ticket.backend)
  end
  if ticket.held_until then call('SREM', key.large_running, id) end
  if ticket.charged_at then
    local held = (now - ticket.charged_at) / 1e6
    if service and math.abs(held - service) > 1 then held = service end
    charge(ticket.flow, -(ticket.cost or 0), math.max(held, 0))
  end
  call('HDEL', key.tickets, id)
  call('SREM', key.tickets_of(ticket.owner), id)
  call('HDEL', key.grants_of(ticket.owner), id)
  note('end ' .. id .. ' ' .. outcome)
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

-- Frees a batch of what a replica held, its slots first. Returns whether that was the last.
-- Until then it stays listed, since the scripts of 0.2.0 expect every ticket's owner to be.
local function reclaim(replica)
  call('SET', key.lost(replica), 1, 'EX', WEEK)
  call('HDEL', key.turns, replica)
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
local function roster()
  local stored, replicas, limits, leader, count = call('HGETALL', key.replicas), {}, {}, nil, 0
  local function lower(backend, slots) limits[backend] = math.min(limits[backend] or slots, slots) end
  for i = 1, #stored, 2 do
    local replica = cjson.decode(stored[i + 1])
    if not replica.gone then
      replicas[stored[i]], count = replica, count + 1
      if replica.limits then
        for backend, slots in pairs(replica.limits) do lower(backend, slots) end
      else  -- Before 0.3.0, a replica had one limit for all its backends.
        for _, backend in ipairs(replica.backends) do lower(backend, replica.slots) end
      end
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

-- The least busy backend with room. Equals take turns.
local function vacancy(replica, busy, limits, turn)
  local best, backends = nil, replica.backends
  for i = 1, #backends do
    local backend = backends[(i + turn) % #backends + 1]
    local taken = busy[backend] or 0
    if taken < limits[backend] and (not best or taken < (busy[best] or 0)) then best = backend end
  end
  return best
end

-- A replica that is not listening has probably died. Each of its tickets steps aside when its turn
-- comes, so that it takes no slot while the lease runs out. If the replica lives, its next call is
-- refused, and it puts them back.
local function set_aside(id, ticket)
  step_out(id, ticket)
  call('HDEL', key.turns, ticket.owner)
end

-- A grant of no backend ends the ticket. Returns whether its replica heard.
local mine = {}
local function grant(me, owner, id, ticket, backend)
  local passed = call('ZRANGE', key.arrivals, '0', '0')[1] ~= member(id, ticket)
  local text = id .. (passed and ' 1 ' or ' 0 ') .. backend
  if ticket.owner == me then
    mine[#mine + 1] = text
  elseif call('PUBLISH', owner.channel, text) == 0 and owner.listens_here then
    set_aside(id, ticket)
    return false
  end
  call('HSET', key.grants_of(ticket.owner), id, text)
  take_slot(id, ticket, backend)
  return true
end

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

-- Grants a batch of the free slots. Returns the caller's grants, and pushes the others'.
local function fill(me, replicas, limits, large_slots)
  local busy, skipped, skips = busy_slots(), {}, 0
  local function any_vacancy()
    for _, replica in pairs(replicas) do
      if vacancy(replica, busy, limits, 0) then return true end
    end
  end
  if not any_vacancy() or is_paused() then return mine, busy end
  local stop_at = loaded + BATCH
  while skips < LOOK_AHEAD and any_vacancy() do
    local first = next_in_line(large_slots, skipped)
    if not first then break end
    local ticket = first.ticket
    local owner = replicas[ticket.owner]
    local backend = owner and vacancy(owner, busy, limits, ticket.number)
    -- It may have been cancelled through another replica.
    if ticket.job and call('HGET', key.job(ticket.job), 'state') == 'cancelled' then backend = '' end
    if not owner then
      abandon(first.id)
    elseif not backend then  -- its replica cannot reach the backends that have room
      skipped[first.lane], skips = (skipped[first.lane] or 0) + 1, skips + 1
    elseif grant(me, owner, first.id, ticket, backend) and backend ~= '' then
      busy[backend] = (busy[backend] or 0) + 1
    end
    -- Skipping changes nothing, so a call that stopped after a skip would be repeated for ever.
    if loaded >= stop_at and (backend or not owner) then
      more = true
      break
    end
  end
  return mine, busy
end

-- For a call out of turn. A replica that lost its lease has no turn at all.
local function refusal(me)
  return cjson.encode({state = call('EXISTS', key.lost(me)) == 1 and 'lost' or 'unsure'})
end

local function line_keys()
  return {key.line, key.lane('large'), key.lane('late'), key.lane('late-large'), key.lane('by-size'),
          key.arrivals, key.live, key.kin, key.large_running, key.tickets, key.busy,
          key.awake('all'), key.awake('0'), key.awake('1'), key.awake('2')}
end

-- An abandoned line's keys end by themselves, unless it has unfinished jobs or webhooks.
local function renew_keys(replicas, seconds)
  local unfinished = call('EXISTS', key.jobs_in('queued'), key.jobs_in('running'), key.webhooks) > 0
  local names = line_keys()
  for _, name in ipairs({key.format, key.meta, key.events, key.leases, key.replicas, key.turns, key.idle}) do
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
