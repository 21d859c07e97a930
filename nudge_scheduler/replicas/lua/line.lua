-- Goes before the scripts that change the line. It knows no policy: replicas bring the leads.
-- Constants that go to `call` are strings, since Redis is slow to format a number.
local LOOK_AHEAD, DEMOTIONS_AT_ONCE, WEEK = 64, 64, '604800'

even_if_full()  -- the line must go on turning, since that is how memory comes free

local function exact(number) return string.format('%.17g', number) end  -- cjson would round it

local stamp = string.format('%d', now)
local function note(event) call('XADD', key.events, '*', 'e', stamp .. ' ' .. event) end

local function load(id)
  local stored = call('HGET', key.tickets, id)
  return stored and cjson.decode(stored)
end

-- Equal ranks sort by member, so a member starts with its arrival's number.
local function member(id, ticket) return string.format('%016d', ticket.number) .. id end

local function lane_of(ticket) return ticket.held_until and key.large or key.line end

local function latest_of(kin) return (call('HGET', key.kin, kin) or ''):match('(%S+) (%S+)') end

local function step_out(id, ticket)
  if ticket.backend then return end
  local name = member(id, ticket)
  call('ZREM', lane_of(ticket), name)
  call('ZREM', key.arrivals, name)
  for _, kin in ipairs(ticket.kin or {}) do
    if latest_of(kin) == id then call('HDEL', key.kin, kin) end
  end
end

local function take_slot(id, ticket, backend)
  step_out(id, ticket)
  ticket.backend = backend
  call('HSET', key.tickets, id, cjson.encode(ticket))
  if backend ~= '' then
    call('HINCRBY', key.busy, backend, '1')
    if ticket.held_until then call('SADD', key.large_running, id) end
    note('start ' .. id)
  end
end

local function demote(id, ticket)
  ticket.demoted_to, ticket.late_from = exact(ticket.rank + ticket.demote_by), nil
  call('HSET', key.tickets, id, cjson.encode(ticket))
  call('ZADD', lane_of(ticket), ticket.demoted_to, member(id, ticket))
end

local function disown(replica, job)
  if call('SREM', key.jobs_of(replica), job) == 1 then
    call('HDEL', key.job(job), 'owner')
    call('ZADD', key.orphans, call('HGET', key.job(job), 'number') or 0, job)
  end
end

-- With `hand_over`, a job's place is kept for the replica that adopts it.
local function drop(id, outcome, hand_over)
  local ticket = load(id)
  if not ticket then return end
  step_out(id, ticket)
  if (ticket.backend or '') ~= '' and call('HINCRBY', key.busy, ticket.backend, '-1') <= 0 then
    call('HDEL', key.busy, ticket.backend)
  end
  if ticket.held_until then call('SREM', key.large_running, id) end
  call('HDEL', key.tickets, id)
  call('SREM', key.tickets_of(ticket.owner), id)
  call('HDEL', key.grants_of(ticket.owner), id)
  note('end ' .. id .. ' ' .. outcome)
  if hand_over and ticket.job and call('HGET', key.job(ticket.job), 'owner') == ticket.owner then
    call('HSET', key.job(ticket.job), 'rank', ticket.rank)
    disown(ticket.owner, ticket.job)
  end
end

local function reclaim(replica)
  for _, id in ipairs(call('SMEMBERS', key.tickets_of(replica))) do drop(id, 'unavailable 0', true) end
  for _, job in ipairs(call('SMEMBERS', key.jobs_of(replica))) do disown(replica, job) end
  call('ZREM', key.leases, replica)
  call('HDEL', key.replicas, replica)
  call('HDEL', key.turns, replica)
  call('SET', key.lost(replica), 1, 'EX', WEEK)
end

-- The replicas, the least of their limits, and the longest-serving, which leads.
local function roster()
  local stored, replicas, limit, leader = call('HGETALL', key.replicas), {}, math.huge, nil
  for i = 1, #stored, 2 do
    local replica = cjson.decode(stored[i + 1])
    replicas[stored[i]], limit = replica, math.min(limit, replica.slots)
    if not leader or replica.since + 0 < replicas[leader].since + 0 then leader = stored[i] end
  end
  return replicas, limit, leader, #stored / 2
end

local function busy_slots()
  local stored, busy = call('HGETALL', key.busy), {}
  for i = 1, #stored, 2 do busy[stored[i]] = tonumber(stored[i + 1]) end
  return busy
end

-- The least busy backend with room. Equals take turns.
local function vacancy(replica, busy, limit, turn)
  local best, backends = nil, replica.backends
  for i = 1, #backends do
    local backend = backends[(i + turn) % #backends + 1]
    if (busy[backend] or 0) < (best and (busy[best] or 0) or limit) then best = backend end
  end
  return best
end

-- A replica that is not listening has probably died. Its tickets step aside, so that they take
-- no slots while its lease runs out. If it lives, its next call puts them back.
local function set_aside(replica)
  for _, id in ipairs(call('SMEMBERS', key.tickets_of(replica))) do step_out(id, load(id)) end
  call('HDEL', key.turns, replica)
end

local function large_have_their_share(replicas, limit)
  local policy = call('HGET', key.meta, 'policy')
  local reserve, backends, slots, running = policy and policy:match('"reserve": (%d+)') or 0, {}, 0, 0
  for _, replica in pairs(replicas) do
    for _, backend in ipairs(replica.backends) do
      if not backends[backend] then backends[backend], slots = true, slots + limit end
    end
  end
  for _, id in ipairs(call('SMEMBERS', key.large_running)) do
    -- A replica of 0.1.0 that drops a ticket leaves it in the keys that it does not know.
    if call('HEXISTS', key.tickets, id) == 1 then running = running + 1 else call('SREM', key.large_running, id) end
  end
  return running >= math.max(slots - reserve, 1)
end

-- The first in a lane, after those that were skipped.
local function front(lane, skipped)
  local at = skipped[lane] or '0'
  while true do
    local name, rank = unpack(call('ZRANGE', lane, at, at, 'WITHSCORES'))
    if not name then return end
    local id = name:sub(17)
    local ticket = load(id)
    if ticket and not ticket.backend then
      return {lane = lane, name = name, rank = tonumber(rank), id = id, ticket = ticket}
    end
    call('ZREM', lane, name)
  end
end

local function next_in_line(replicas, limit, skipped)
  local first, large = front(key.line, skipped), front(key.large, skipped)
  local behind = first and large and (first.rank < large.rank or first.rank == large.rank and first.name < large.name)
  if not large or behind then return first end
  local held = now < tonumber(large.ticket.held_until) and large_have_their_share(replicas, limit)
  if held then return first end
  return large
end

-- Grants every slot that can be. Returns the caller's grants, and pushes the others'.
local function fill(me, replicas, limit)
  local busy, mine, skipped, skips, demoted = busy_slots(), {}, {}, 0, 0
  local function any_vacancy()
    for _, replica in pairs(replicas) do
      if vacancy(replica, busy, limit, 0) then return true end
    end
  end
  if not any_vacancy() or now < (tonumber(call('HGET', key.meta, 'paused_until')) or 0) then
    return mine, busy
  end
  while skips < LOOK_AHEAD and any_vacancy() do
    local first = next_in_line(replicas, limit, skipped)
    if not first then break end
    local id, ticket = first.id, first.ticket
    local owner = replicas[ticket.owner]
    local backend = vacancy(owner, busy, limit, ticket.number)
    -- A job cancelled through another replica gets a grant of no backend, which ends it.
    if ticket.job and call('HGET', key.job(ticket.job), 'state') == 'cancelled' then backend = '' end
    if ticket.late_from and now > tonumber(ticket.late_from) and demoted < DEMOTIONS_AT_ONCE then
      demote(id, ticket)
      demoted = demoted + 1
    elseif backend then
      demoted = 0
      local passed = call('ZRANGE', key.arrivals, '0', '0')[1] ~= first.name
      local grant = id .. (passed and ' 1 ' or ' 0 ') .. backend
      if ticket.owner ~= me and call('PUBLISH', owner.channel, grant) == 0 and owner.listens_here then
        set_aside(ticket.owner)
      else
        if ticket.owner == me then mine[#mine + 1] = grant end
        call('HSET', key.grants_of(ticket.owner), id, grant)
        take_slot(id, ticket, backend)
        if backend ~= '' then busy[backend] = (busy[backend] or 0) + 1 end
      end
    else  -- its replica cannot reach the backends that have room
      skipped[first.lane], skips = (skipped[first.lane] or 0) + 1, skips + 1
    end
  end
  return mine, busy
end

-- For a call out of turn. A replica that lost its lease has no turn at all.
local function refusal(me)
  return cjson.encode({state = call('EXISTS', key.lost(me)) == 1 and 'lost' or 'unsure'})
end

-- An abandoned line's keys end by themselves, unless it has unfinished jobs.
local function renew_keys(replicas, seconds)
  local unfinished = call('EXISTS', key.jobs_in('queued'), key.jobs_in('running')) > 0
  local names = {key.format, key.meta, key.line, key.arrivals, key.tickets, key.busy, key.events,
                 key.leases, key.replicas, key.turns, key.large, key.kin, key.large_running}
  for replica in pairs(replicas) do
    names[#names + 1] = key.tickets_of(replica)
    names[#names + 1] = key.grants_of(replica)
  end
  for _, name in ipairs(names) do
    if unfinished then call('PERSIST', name) else call('EXPIRE', name, seconds) end
  end
end
