-- The rules of --affinity, as in policy/affinity.py and policy/affinity_index.py. None of this runs
-- for a ticket that has no key.
local affinity = on_first_use(function(affinity)
  local REMEMBERED, FORGOTTEN, FIRST_KEY, KEYS_TRIED = @REMEMBERED@, @FORGOTTEN@, @FIRST_KEY@, @KEYS_TRIED@
  local KEYS_KEPT = '86400'  -- seconds, so that the keys of a departed backend go away
  -- A backend's record has the time of its last use and then its keys, latest first. Each of these is
  -- 16 digits and a space.
  local WIDTH = 17

  local records = {}
  local function record_of(backend)
    records[backend] = records[backend] or call('GET', key.recent_keys(backend)) or ''
    return records[backend]
  end
  local function last_used(backend) return record_of(backend):sub(1, WIDTH) end
  local function recent_keys(backend) return record_of(backend):sub(WIDTH + 1) end

  function affinity.recency_of(affinity_key, backend)
    local keys = recent_keys(backend)
    local at = keys:find(affinity_key, 1, true)
    return at and (at - 1) / WIDTH or keys == '' and FIRST_KEY or FORGOTTEN
  end

  -- Notes that a request with this key has started, and returns the key's recency.
  function affinity.use_key(affinity_key, backend)
    local keys, recency = recent_keys(backend), affinity.recency_of(affinity_key, backend)
    local dropped = math.min(recency, REMEMBERED - 1)
    local others = keys:sub(1, dropped * WIDTH) .. keys:sub((dropped + 1) * WIDTH + 1)
    records[backend] = string.format('%016d %s ', now, affinity_key) .. others
    call('SET', key.recent_keys(backend), records[backend], 'EX', KEYS_KEPT)
    return recency
  end

  -- Returns how many seconds longer a ticket can wait and still meet its deadline.
  local function spare_time(ticket) return ticket.due and (ticket.due.late_from - now) / 1e6 or math.huge end

  -- Returns the first waiting ticket with a key, among those that are `late` or those that are not.
  local function first_with_key(affinity_key, late)
    for _ = 1, DEMOTIONS_AT_ONCE do
      local first = front(key.with_key(affinity_key), {})
      if not (first and (first.ticket.late or spare_time(first.ticket) < 0)) then
        if late then return front(key.late_with_key(affinity_key), {}) end
        return first
      end
      call('ZREM', first.subqueue, first.name)
      enter(key.late_with_key(affinity_key), first.ticket.stamp, first.name, true)
    end
  end

  -- Affinity may put a tenant ahead of its share by the reach, but never past a priority.
  local function fair_to_pass(other, ticket)
    local flow, due = other.flow or DEFAULT_FLOW, ticket.flow or DEFAULT_FLOW
    if flow == due then return true end
    local settled, pending, weight = fair.account(flow)
    local due_settled, due_pending = fair.account(due)
    local lead = (settled + pending - due_settled - due_pending) * weight
    return flow:sub(1, 1) == due:sub(1, 1) and lead <= ticket.affinity.reach
  end

  -- Returns the first ticket whose key is warm at the backend, if it may go before `ticket`.
  local function substitute(ticket, backend, large_slots)
    local rules, best = ticket.affinity, nil
    if rules.reach == 0 then return end
    for warm_key in recent_keys(backend):sub(1, math.min(rules.warm_keys, KEYS_TRIED) * WIDTH):gmatch('%x+') do
      local first = first_with_key(warm_key, ticket.late)
      if first and (not best or before(first, best.rank, best.name)) then best = first end
    end
    if not best or best.rank - ticket.stamp > rules.reach then return end
    local spare = spare_time(ticket) - rules.cost
    if not ticket.late and 0 <= spare and spare < tonumber(best.ticket.cost) then return end
    if not is_deferred(best.ticket, large_slots) and fair_to_pass(best.ticket, ticket) then return best end
  end

  -- Returns the ticket to start and its backend, given the front of the queue, which has an affinity
  -- key, and the least loaded backend. The front goes to a free backend at which its key is warm. If
  -- there is none, the backend that has gone unused for longest takes a ticket whose key is warm
  -- there, or else the front.
  function affinity.choose(first, backend, replicas, group_of, busy, limits, large_slots)
    local rules, owner = first.ticket.affinity, group_of(replicas[first.ticket.owner])
    local least = next_load(backend, busy)
    local warm, most = nil, least + rules.extra_load
    for _, each in ipairs(owner.backends) do
      local load = next_load(each, busy)
      if load <= most and has_room(owner, each, busy, limits) then
        if affinity.recency_of(rules.key, each) < rules.warm_keys then warm, most = each, load end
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
end)
