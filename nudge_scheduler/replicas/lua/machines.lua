-- The slot rule of --slots auto, as in policy/machine.py. None of this runs without a plan.
local LARGER = @LARGER@
local MACHINE_KEPT = '604800'  -- seconds

-- The leader's plan gives each machine's limit as {slots, ceiling, cores, batching}. The limit under
-- the name '' is for a backend that another replica has discovered before the leader.
local plan
local function load_plan(wanted)
  local stored = wanted and call('HGET', key.meta, 'plan')
  plan = stored and cjson.decode(stored)
end

local counts = {}
local function count_running(machine)
  counts[machine] = counts[machine] or #call('HVALS', key.running(machine))
  return counts[machine]
end

-- Returns the machine's clock, which counts the work that each running request has received.
local function work_clock(machine)
  local reading, read_at = unpack(call('HMGET', key.clock(machine), 'reading', 'at'))
  local limit, running, rate = plan and plan[machine], count_running(machine), 1
  if limit and running > limit[3] then rate = (limit[3] / running) ^ (1 - limit[4]) end
  return (tonumber(reading) or 0) + math.max(now - (tonumber(read_at) or now), 0) / 1e6 * rate
end

-- The clock's rate is about to change, so its reading is stored.
local function mark_clock(machine)
  local reading = work_clock(machine)
  call('HSET', key.clock(machine), 'reading', exact(reading), 'at', string.format('%d', now))
  call('EXPIRE', key.clock(machine), MACHINE_KEPT)
  counts[machine] = nil
  return reading
end

local function start_on(machine, id, size)
  call('HSET', key.running(machine), id, size .. ' ' .. exact(mark_clock(machine)))
  call('EXPIRE', key.running(machine), MACHINE_KEPT)
end

-- Returns the work that the request has received.
local function end_on(machine, id)
  local started = (call('HGET', key.running(machine), id) or ''):match(' (%S+)')
  local reading = mark_clock(machine)
  call('HDEL', key.running(machine), id)
  return started and reading - started
end

-- Returns whether the machine takes the front of the queue or, given a size, a request of that size
-- beside the larger ones that it is running.
local function machine_admits(machine, size)
  local limit = plan[machine] or plan['']
  if not limit then return true end
  local running = count_running(machine)
  if not size or running >= limit[2] then return running < limit[1] end
  local least, larger = LARGER * size, 0
  local started_before = work_clock(machine) - least
  for _, each in ipairs(call('HVALS', key.running(machine))) do
    local estimate, started = each:match('(%S+) (%S+)')
    if estimate + 0 >= least or started + 0 <= started_before then larger = larger + 1 end
  end
  return running - larger < limit[1] + larger
end

-- Returns the smallest waiting ticket that may run beside larger ones. Its rank is that size.
local function smallest_waiting()
  for _ = 1, DEMOTIONS_AT_ONCE do
    local smallest = front(key.may_pass, {})
    if not (smallest and smallest.ticket.late) then return smallest end
    call('ZREM', key.may_pass, smallest.name)
  end
end

-- Forgets requests that ended without `end_on`, as they do in a script of an earlier release.
local function sweep_machines()
  for machine in pairs(plan or {}) do
    local stored = call('HGETALL', key.running(machine))
    for i = 1, #stored, 2 do
      if not call('HGET', key.tickets, stored[i]) then end_on(machine, stored[i]) end
    end
  end
end
