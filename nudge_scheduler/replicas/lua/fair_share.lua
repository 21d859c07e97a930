-- Fair queuing, the counterpart of policy/fair_share.py. It has two tiers: the level 'all' chooses
-- among the priorities, and each priority is a level that chooses among its flows. A level serves
-- the active account that has used the least slot time for its weight.
-- An account has `settled` (measured slot time) and `pending` (estimates for running requests),
-- both divided by `weight`, and `entry`, its member in the level's set of active accounts.
local fair = on_first_use(function(fair)
  local WEIGHTS, IDLE_KEPT = @WEIGHTS@, @IDLE_KEPT@

  local function save_account(id, ...)
    call('HSET', key.account(id), ...)
    call('EXPIRE', key.account(id), MONTH)
  end

  function fair.account(id)
    local settled, pending, weight, entry = unpack(call('HMGET', key.account(id), 'settled', 'pending', 'weight', 'entry'))
    return tonumber(settled) or 0, tonumber(pending) or 0, tonumber(weight) or 1, entry
  end

  -- Returns the highest settled time at which a level has chosen an account.
  local function virtual_time(level) return (fair.account('clock-' .. level)) end

  -- Makes an account active. It starts no lower than the virtual time, so being idle earns no credit.
  local function activate_at(level, id, weight, number, handicap)
    local settled, pending, _, entry = fair.account(id)
    if not (entry and call('ZSCORE', key.active(level), entry)) then
      settled, entry = math.max(settled, virtual_time(level) + (handicap or 0) / weight), numbered(number, id)
      call('ZADD', key.active(level), exact(settled + pending), entry)
    end
    save_account(id, 'settled', exact(settled), 'weight', weight, 'entry', entry)
  end

  function fair.activate(flow, weight, number, is_job)
    local id = flow or DEFAULT_FLOW
    local priority = id:sub(1, 1)
    activate_at(priority, id, weight or 1, number)
    activate_at('all', 'p' .. priority, WEIGHTS[priority], number, is_job and priority == @LOW@ and @JOB_HANDICAP@)
    call('ZREM', key.idle, id)
  end

  local function has_waiting(flow)
    return call('EXISTS', key.subqueue('line', flow), key.subqueue('large', flow), key.subqueue('late', flow),
                key.subqueue('late-large', flow)) > 0
  end

  local function deactivate_at(level, id) call('ZREM', key.active(level), select(4, fair.account(id)) or '') end

  -- Deactivates a flow that has nothing waiting. Only the latest IDLE_KEPT idle accounts are kept.
  function fair.deactivate_if_empty(flow)
    if has_waiting(flow) then return end
    local id = flow or DEFAULT_FLOW
    local priority = id:sub(1, 1)
    deactivate_at(priority, id)
    if call('EXISTS', key.active(priority)) == 0 then deactivate_at('all', 'p' .. priority) end
    call('ZADD', key.idle, now, id)
    if call('ZCARD', key.idle) > IDLE_KEPT then
      local oldest = call('ZRANGE', key.idle, '0', '0')[1]
      call('ZREM', key.idle, oldest)
      call('DEL', key.account(oldest))
    end
  end

  -- Adds seconds of estimated and of measured slot time to the accounts of a flow and its priority.
  function fair.charge(flow, estimated, measured)
    local priority = (flow or DEFAULT_FLOW):sub(1, 1)
    for level, id in pairs({[priority] = flow or DEFAULT_FLOW, all = 'p' .. priority}) do
      local settled, pending, weight, entry = fair.account(id)
      -- An account with no entry has been deleted as idle, and is not charged.
      if entry then
        settled, pending = settled + measured / weight, math.max(pending + estimated / weight, 0)
        save_account(id, 'settled', exact(settled), 'pending', exact(pending))
        call('ZADD', key.active(level), 'XX', exact(settled + pending), entry)
      end
    end
  end

  local function advance_virtual_time(level, id)
    save_account('clock-' .. level, 'settled', exact(math.max(virtual_time(level), (fair.account(id)))))
  end

  -- Calls `choose` on the active flows in fair order, and returns its first result. It gives up after
  -- `look_ahead` flows whose waiting tickets cannot start.
  function fair.choose(choose, look_ahead)
    -- The default flow's tickets may have arrived before accounts were kept, so it may not be active.
    if has_waiting(nil) then fair.activate(nil, 1, 0) end
    for _, entry in ipairs(call('ZRANGE', key.active('all'), '0', '-1')) do
      local priority, passed = entry:sub(18), 0
      while look_ahead > 0 do
        local name = call('ZRANGE', key.active(priority), passed, passed)[1]
        if not name then break end
        local id = name:sub(17)
        local flow = id ~= DEFAULT_FLOW and id or nil
        local chosen = choose(flow)
        if chosen then
          advance_virtual_time('all', 'p' .. priority)
          advance_virtual_time(priority, id)
          return chosen
        elseif has_waiting(flow) then
          passed, look_ahead = passed + 1, look_ahead - 1
        else
          call('ZREM', key.active(priority), name)
          fair.deactivate_if_empty(flow)
        end
      end
    end
  end
end)
