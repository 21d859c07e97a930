-- Whose turn it is, as in policy/fair_share.py. The level 'all' has the priorities, and each of those
-- is a level with its flows. No account is kept until there is a flow other than the usual one.
-- Constants that go to `call` are strings, since Redis is slow to format a number.
local USUAL, WEIGHTS, IDLE_KEPT, MONTH = @NORMAL@, @WEIGHTS@, @IDLE_KEPT@, '2592000'

even_if_full()  -- the line must go on turning, since that is how memory comes free

local function exact(number) return string.format('%.17g', number) end  -- cjson would round it

local shared = call('HGET', key.meta, 'shared')

-- Equal scores sort by member, so a member starts with an arrival's number.
local function numbered(number, id) return string.format('%016d', number) .. id end

local function store(id, ...)
  call('HSET', key.account(id), ...)
  call('EXPIRE', key.account(id), MONTH)
end

local function account(id)
  local settled, pending, weight, entry = unpack(call('HMGET', key.account(id), 'settled', 'pending', 'weight', 'entry'))
  return tonumber(settled) or 0, tonumber(pending) or 0, tonumber(weight) or 1, entry
end

local function clock_of(level) return (account('clock-' .. level)) end

local function wake_at(level, id, weight, number)
  local settled, pending, _, entry = account(id)
  if not (entry and call('ZSCORE', key.awake(level), entry)) then
    settled, entry = math.max(settled, clock_of(level)), numbered(number, id)
    call('ZADD', key.awake(level), exact(settled + pending), entry)
  end
  store(id, 'settled', exact(settled), 'weight', weight, 'entry', entry)
end

local function wake(flow, weight, number)
  local id = flow or USUAL
  local priority = id:sub(1, 1)
  wake_at(priority, id, weight or 1, number)
  wake_at('all', 'p' .. priority, WEIGHTS[priority], number)
  call('ZREM', key.idle, id)
end

local function has_waiting(flow)
  return call('EXISTS', key.lane('line', flow), key.lane('large', flow), key.lane('late', flow),
              key.lane('late-large', flow)) > 0
end

local function sleep_at(level, id) call('ZREM', key.awake(level), select(4, account(id)) or '') end

local function sleep_if_empty(flow)
  if not shared or has_waiting(flow) then return end
  local id = flow or USUAL
  local priority = id:sub(1, 1)
  sleep_at(priority, id)
  if call('EXISTS', key.awake(priority)) == 0 then sleep_at('all', 'p' .. priority) end
  call('ZADD', key.idle, now, id)
  if call('ZCARD', key.idle) > IDLE_KEPT then
    local oldest = call('ZRANGE', key.idle, '0', '0')[1]
    call('ZREM', key.idle, oldest)
    call('DEL', key.account(oldest))
  end
end

local function charge(flow, estimated, measured)
  local priority = (flow or USUAL):sub(1, 1)
  for level, id in pairs({[priority] = flow or USUAL, all = 'p' .. priority}) do
    local settled, pending, weight, entry = account(id)
    if entry then  -- or else it has been forgotten
      settled, pending = settled + measured / weight, math.max(pending + estimated / weight, 0)
      store(id, 'settled', exact(settled), 'pending', exact(pending))
      call('ZADD', key.awake(level), 'XX', exact(settled + pending), entry)
    end
  end
end

local function chose(level, id)
  store('clock-' .. level, 'settled', exact(math.max(clock_of(level), (account(id)))))
end

-- What `choose` gives for the first flow, in turn, for which it gives anything.
local function in_turn(choose, look_ahead)
  if not shared then return choose(nil) end
  -- Its tickets may have come before there were accounts, or through a replica of 0.1.0.
  if has_waiting(nil) then wake(nil, 1, 0) end
  for _, entry in ipairs(call('ZRANGE', key.awake('all'), '0', '-1')) do
    local priority, passed = entry:sub(18), 0
    while look_ahead > 0 do
      local name = call('ZRANGE', key.awake(priority), passed, passed)[1]
      if not name then break end
      local id = name:sub(17)
      local flow = id ~= USUAL and id or nil
      local chosen = choose(flow)
      if chosen then
        chose('all', 'p' .. priority)
        chose(priority, id)
        return chosen
      elseif has_waiting(flow) then
        passed, look_ahead = passed + 1, look_ahead - 1
      else
        call('ZREM', key.awake(priority), name)
        sleep_if_empty(flow)
      end
    end
  end
end
