-- Gives the free slots to the waiting tickets, as dispatch/allocator.py does.
local RECOVERY_PAUSE = 1500000  -- microseconds for the replicas to resync after Redis loses its data

-- The queue is paused by an operator (`paused`), or briefly after Redis has lost its data.
local function is_paused()
  if not paused_until then return paused end
  local left = paused_until - now
  if left <= 0 then
    call('HDEL', key.meta, 'paused_until')
  elseif left > RECOVERY_PAUSE then  -- the clock has stepped back
    call('HSET', key.meta, 'paused_until', now + RECOVERY_PAUSE)
  end
  return paused or left > 0
end

-- Grants a batch of the free slots, and returns the slots in use at each backend.
local function fill(me, replicas, limits, input)
  local busy, split, stop_at = busy_slots(), input.split, loaded + BATCH
  weights = input.weights or weights

  local function any_free_slot(group_of)
    for _, replica in pairs(replicas) do
      if free_backend(group_of(replica), busy, limits, 0) then return true end
    end
  end

  if not (plan or split or any_free_slot(ordinary)) or is_paused() then return busy end

  -- Starts a ticket, or drops one that is not wanted. Returns false if its replica has no room.
  local function start(first, group_of, large_slots, pass_size)
    local ticket = first.ticket
    local owner = replicas[ticket.owner]
    local backend = owner and free_backend(group_of(owner), busy, limits, ticket.number, pass_size)
    if ticket.affinity and backend and not pass_size then
      first, backend = affinity.choose(first, backend, replicas, group_of, busy, limits, large_slots)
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
    return backend and machines.admits_job(group_of(owner).machine or backend)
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
      local first = machines.smallest_waiting()
      local group_of = split and first and is_deferred(first.ticket, ONLY_SMALL) and for_large or ordinary
      -- Passing could keep a backend full for ever, so a job whose turn it is takes that room.
      local jobs_wait = first and first.rank > 0 and call('ZCARD', key.arrivals) > call('ZCARD', key.live)
      local due = jobs_wait and (not split or group_of == for_large) and next_to_start(nil, {})
      local job = due and due.ticket.job and job_fits(due, group_of, first.rank) and due
      if not (first and start(job or first, group_of, nil, first.rank)) then return end
    end
  end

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
  return busy
end
