-- Gives a ticket a slot, and takes it back.

-- Redis serves nobody else while a script runs. So a loop over tickets stops after a batch and sets
-- `more`, and the replica calls again.
local BATCH, more = 150, nil

local now_text = string.format('%d', now)
-- Appends an event for the leader. replicas/events.py decodes it.
local function record_event(event) call('XADD', key.events, '*', 'e', now_text .. ' ' .. event) end

-- Moves a ticket from the queue to a backend's slot. If `backend` is '', it takes no slot.
local function take_slot(id, ticket, backend, machine, set_apart)
  dequeue(id, ticket)
  ticket.backend = backend
  if plan and backend ~= '' then
    ticket.machine = machine or backend
    machines.start_on(ticket.machine, id, ticket)
  end
  if shared and backend ~= '' then
    ticket.charged_at = now_text
    fair.charge(ticket.flow, ticket.cost or 0, 0)
  end
  call('HSET', key.tickets, id, cjson.encode(ticket))
  if backend ~= '' then
    call('HINCRBY', key.busy, backend, '1')
    if ticket.held_until and not set_apart then call('SADD', key.large_running, id) end
    -- The event is a list of words, so the machine's name is percent-encoded.
    local machine_word = ticket.machine and ticket.machine:gsub('[%%%s]', function(c) return ('%%%02X'):format(c:byte()) end) or ''
    record_event('start ' .. id .. ' ' .. machine_word)
    if set_apart then record_event('apart ' .. id) end
    if ticket.affinity then record_event('recency ' .. id .. ' ' .. affinity.use_key(ticket.affinity.key, backend)) end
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
    fair.charge(ticket.flow, -(ticket.cost or 0), math.max(slot_time, 0))
  end
  call('HDEL', key.tickets, id)
  call('SREM', key.tickets_of(ticket.owner), id)
  call('HDEL', key.grants_of(ticket.owner), id)
  local work = ticket.machine and machines.end_on(ticket.machine, id)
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

local function abandon(id) drop(id, 'unavailable 0', true) end

-- These are the grants to the calling replica, which go back in the reply.
local own_grants = {}
-- Gives a ticket a slot and tells its owner. Returns false if the owner is not listening. A grant
-- reads "ID PASSED BACKEND", where PASSED is 1 if an earlier arrival is still waiting. For a ticket
-- with an affinity key, ":RECENCY" follows that digit. If `backend` is '', the grant tells the owner
-- to end the ticket.
local function grant(me, owner, id, ticket, backend, group)
  local passed = call('ZRANGE', key.arrivals, '0', '0')[1] ~= member(id, ticket)
  local recency = ticket.affinity and ':' .. affinity.recency_of(ticket.affinity.key, backend) or ''
  local text = id .. (passed and ' 1' or ' 0') .. recency .. ' ' .. backend
  if ticket.owner == me then
    own_grants[#own_grants + 1] = text
  elseif call('PUBLISH', owner.channel, text) == 0 and owner.listens_here then
    -- A replica that is not listening has probably died. Each of its tickets leaves the queue when it
    -- reaches the front, so that it takes no slot while the lease runs out. If the replica is alive,
    -- its next call is rejected, and its resync puts the tickets back.
    dequeue(id, ticket)
    call('HDEL', key.sequences, ticket.owner)
    return false
  end
  call('HSET', key.grants_of(ticket.owner), id, text)
  take_slot(id, ticket, backend, group and group.machine, group and group ~= owner)
  return true
end
