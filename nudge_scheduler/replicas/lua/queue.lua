-- Who is next, as in policy/queue.py and policy/fair_queue.py. Replicas bring the leads and the slack.
-- A replica of 0.1.0 that drops a ticket leaves it in the keys that it does not know, so whatever
-- is found in those is checked against the tickets.
local LOOK_AHEAD, DEMOTIONS_AT_ONCE = @LOOK_AHEAD@, @DEMOTIONS_AT_ONCE@
local OVERDUE_EVERY, SIMILAR_DEADLINES = @OVERDUE_EVERY@, @SIMILAR_DEADLINES@

local loaded = 0  -- tickets, which is the measure of how much work this script has done
local function load(id)
  loaded = loaded + 1
  local stored = call('HGET', key.tickets, id)
  return stored and cjson.decode(stored)
end

local function member(id, ticket) return numbered(ticket.number, id) end

local function lane_of(ticket)
  local name = ticket.held_until and (ticket.late and 'late-large' or 'large') or ticket.late and 'late' or 'line'
  return key.lane(name, ticket.flow)
end

local function enter(lane, score, name, flow)
  local added = call('ZADD', lane, score, name)
  if flow then call('EXPIRE', lane, MONTH) end  -- these are too many for the heartbeat to renew
  return added == 1
end

local function leave_backlog(name, flow)
  local work = call('ZSCORE', key.lane('by-size', flow), name)
  if not work then return end
  call('ZREM', key.lane('by-size', flow), name)
  call('HINCRBY', key.state(flow), 'backlog', '-' .. work)
end

local function latest_of(kin) return (call('HGET', key.kin, kin) or ''):match('(%S+) (%S+)') end

local function step_out(id, ticket)
  if ticket.backend then return end
  local name = member(id, ticket)
  call('ZREM', lane_of(ticket), name)
  call('ZREM', key.arrivals, name)
  if ticket.urgent_from then call('ZREM', key.live, name) end
  if ticket.due then leave_backlog(name, ticket.flow) end
  for _, kin in ipairs(ticket.kin or {}) do
    if latest_of(kin) == id then call('HDEL', key.kin, kin) end
  end
  sleep_if_empty(ticket.flow)
end

local function yield(id, ticket)
  local name = member(id, ticket)
  call('ZREM', lane_of(ticket), name)
  leave_backlog(name, ticket.flow)
  ticket.late = exact(ticket.stamp + ticket.due.back)
  call('HSET', key.tickets, id, cjson.encode(ticket))
  enter(lane_of(ticket), ticket.late, name, ticket.flow)
end

-- Returns the id and the ticket of whoever yields, if anybody does.
local function make_room(name, newcomer, room)
  local due, flow = newcomer.due, newcomer.flow
  local by_size = key.lane('by-size', flow)
  if call('EXISTS', by_size) == 0 then call('HSET', key.state(flow), 'backlog', '0') end
  if not enter(by_size, due.work, name, flow) then return end
  if call('HINCRBY', key.state(flow), 'backlog', due.work) - due.work <= room then return end
  local largest = call('ZRANGE', by_size, '-1', '-1')[1]
  local id = largest:sub(17)
  local ticket = load(id)
  if not ticket or ticket.backend then return leave_backlog(largest, flow) end
  if ticket.due.allowance > SIMILAR_DEADLINES * due.allowance then return end
  yield(id, ticket)
  return id, ticket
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

local function before(one, rank, name) return one.rank < rank or one.rank == rank and one.name < name end

local function next_in_line(large_slots, skipped)
  local function startable(lane)
    local first = front(lane, skipped)
    local held_until = first and tonumber(first.ticket.held_until)
    local deferred = large_slots and held_until and now < held_until
    if not (deferred and count_large_running() >= large_slots) then return first end
  end
  local function first_of(small_lane, large_lane, flow)
    local first, large = startable(key.lane(small_lane, flow)), startable(key.lane(large_lane, flow))
    return large and (not first or before(large, first.rank, first.name)) and large or first
  end
  local function choose(flow)
    local first = first_of('line', 'large', flow)
    for _ = 1, DEMOTIONS_AT_ONCE do
      if not (first and first.ticket.due and now > tonumber(first.ticket.due.late_from)) then break end
      yield(first.id, first.ticket)
      first = first_of('line', 'large', flow)
    end
    local late = first_of('late', 'late-large', flow)
    if not (first and late) then return first or late end
    if not before(late, tonumber(first.ticket.stamp) or now / 1e6, first.name) then return first end
    local its_turn = late.ticket.due.firm or call('HINCRBY', key.state(flow), 'late_passed', '1') % OVERDUE_EVERY == 0
    return its_turn and late or first
  end
  local chosen = in_turn(choose, LOOK_AHEAD)
  local live = chosen and chosen.ticket.job and startable(key.live)
  return live and now >= live.rank and live or chosen
end
