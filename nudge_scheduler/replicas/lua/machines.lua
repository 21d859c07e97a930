-- The slot rule of --slots auto, as in policy/machine.py. None of this runs without a plan.

-- The leader's plan gives each machine a MachineLimit. The limit under the name '' is for a backend
-- that another replica has discovered before the leader.
local plan  -- A script sets this from `planned`, if its replica knows of a plan.

local machines = on_first_use(function(machines)
  local LARGER, ROUNDS = @LARGER@, @ROUNDS@
  local MACHINE_KEPT = '604800'  -- seconds

  local function rate(share, slowdown) return 1 / (1 - share + share * slowdown) end

  local function count_on(machine, request, change)
    local share = request.share
    machine.counts[share] = (machine.counts[share] or 0) + change
    machine.count, machine.weight = machine.count + change, machine.weight + share * change
  end

  local function slowdown_of(machine)
    local slowdown, cores, batching = 1, unpack(machine.limit.speed)
    for _ = 1, machine.count > cores and ROUNDS or 0 do
      local computing, squares = 1e-9, 0
      for share, count in pairs(machine.counts) do
        local part = share * slowdown * rate(share, slowdown)
        computing, squares = computing + count * part, squares + count * part * part
      end
      slowdown = math.max((1 + computing - squares / computing) / cores, 1) ^ (1 - batching)
    end
    return slowdown
  end

  local function run_on(machine, id, stored)
    local size, clock, started, route = stored:match('(%S+) (%S+) (%S+) (.*)')
    local share = machine.limit.shares[route] or machine.limit.other_share
    machine.running[id] = {size = size + 0, clock = clock + 0, started = started + 0, share = share}
    count_on(machine, machine.running[id], 1)
  end

  -- Returns a machine's limit, its running requests and its clock. Each is read once in a call.
  local known = {}
  local function machine_named(name)
    if known[name] then return known[name] end
    local limit, reading, read_at, probed = unpack(call('HMGET', key.machine(name), 'limit', 'reading', 'at', 'probed'))
    limit = limit or call('HGET', key.machine(''), 'limit') or @NO_LIMIT@
    local machine = {limit = cjson.decode(limit), probed = tonumber(probed), running = {}, counts = {}, count = 0, weight = 1e-6}
    local stored = call('HGETALL', key.running(name))
    for i = 1, #stored, 2 do run_on(machine, stored[i], stored[i + 1]) end
    local elapsed = math.max(now - (tonumber(read_at) or now), 0) / 1e6
    machine.clock, known[name] = (tonumber(reading) or 0) + elapsed / slowdown_of(machine), machine
    return machine
  end

  -- The clock's rate is about to change, so its reading is stored.
  local function mark_clock(name)
    local machine = machine_named(name)
    call('HSET', key.machine(name), 'reading', exact(machine.clock), 'at', string.format('%d', now))
    call('EXPIRE', key.machine(name), MACHINE_KEPT)
    return machine
  end

  function machines.start_on(name, id, ticket)
    local machine = mark_clock(name)
    if machine.count >= machine.limit.ceiling then
      machine.probed = machine.limit.probe
      call('HSET', key.machine(name), 'probed', machine.probed)
    end
    local stored = ('%s %s %d %s'):format(ticket.computing or 0, exact(machine.clock), now, ticket.route or '')
    call('HSET', key.running(name), id, stored)
    call('EXPIRE', key.running(name), MACHINE_KEPT)
    run_on(machine, id, stored)
  end

  -- Returns the request's work, which is the time that it would have taken alone.
  function machines.end_on(name, id)
    local machine = mark_clock(name)
    local request = machine.running[id]
    if not request then return end
    call('HDEL', key.running(name), id)
    machine.running[id] = nil
    count_on(machine, request, -1)
    local elapsed, computed = (now - request.started) / 1e6, machine.clock - request.clock
    return computed > 0 and math.max(elapsed, computed) * rate(request.share, math.max(elapsed / computed, 1)) or 0
  end

  -- Returns whether the machine takes the front of the queue or, given a size, a request of that size
  -- beside the larger ones that it is running.
  function machines.admits(name, size)
    local machine = machine_named(name)
    local limit, weight = machine.limit, machine.weight
    local probes = not size and limit.probe ~= 0 and limit.probe ~= machine.probed
    if machine.count >= limit.ceiling + (probes and 1 or 0) then return false end
    if size == 0 then return true end
    if size and not limit.passing then return false end
    for _, each in pairs(size and machine.running or {}) do
      local computed = (machine.clock - each.clock) * each.share
      if math.max(each.size, computed) >= LARGER * size then weight = weight - 2 * each.share end
    end
    return weight < limit.weight or weight < limit.weight + limit.slack * (call('ZCARD', key.live) - 1)
  end

  function machines.admits_job(name)
    local machine = machine_named(name)
    return machine.count < machine.limit.jobs
  end

  -- Returns the smallest waiting ticket that may run beside larger ones. Its rank is that size.
  function machines.smallest_waiting()
    for _ = 1, DEMOTIONS_AT_ONCE do
      local smallest = front(key.may_pass, {})
      if not (smallest and smallest.ticket.late) then return smallest end
      call('ZREM', key.may_pass, smallest.name)
    end
  end

  -- Puts the leader's limits in force, and forgets running requests whose tickets have gone.
  function machines.set_plan(limits)
    plan = limits
    if limits then call('HSET', key.meta, 'planned', '1') else call('HDEL', key.meta, 'planned') end
    for name, limit in pairs(limits or {}) do
      for id in pairs(mark_clock(name).running) do
        if not call('HGET', key.tickets, id) then machines.end_on(name, id) end
      end
      call('HSET', key.machine(name), 'limit', limit)
    end
    known = {}
  end
end)
