-- Takes back what a replica had when its lease ends, and expires what no replica is left to use.
local leases = on_first_use(function(leases)
  local WEEK = '604800'

  -- Returns the next cursor and some members of a set. A user with no right to SSCAN gets them all.
  function leases.scan(name, cursor, count)
    local page = redis.pcall('SSCAN', name, cursor, 'COUNT', count)
    if page.err then return '0', call('SMEMBERS', name) end
    return page[1], page[2]
  end

  -- Calls `remove` for a batch of a set's members. Returns whether the set is then empty.
  local function drain(name, remove)
    local cursor, members = '0', nil
    repeat cursor, members = leases.scan(name, cursor, BATCH) until #members > 0 or cursor == '0'
    for i = 1, math.min(#members, BATCH) do
      remove(members[i])
      call('SREM', name, members[i])
    end
    return call('EXISTS', name) == 0
  end

  -- Frees a batch of a replica's tickets and jobs, starting with its slots. Returns true if none are
  -- left. Until then the replica stays listed, so that a later call goes on with it.
  function leases.reclaim(replica)
    call('SET', key.lost(replica), 1, 'EX', WEEK)
    call('HDEL', key.sequences, replica)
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
  function leases.reclaim_expired(time)
    local expired = call('ZRANGEBYSCORE', key.leases, 0, time, 'LIMIT', 0, 2)
    if expired[1] and (not leases.reclaim(expired[1]) or expired[2]) then more = true end
  end

  -- Returns the reply to a call that is out of sequence. After 'unsure' the replica resyncs. After
  -- 'lost' it has no lease, and must also take a new name.
  function leases.rejection(me)
    return cjson.encode({state = call('EXISTS', key.lost(me)) == 1 and 'lost' or 'unsure'})
  end

  function leases.queue_keys()
    return {key.queue, key.subqueue('large'), key.subqueue('late'), key.subqueue('late-large'), key.subqueue('by-size'),
            key.arrivals, key.live, key.ordering, key.large_running, key.small, key.may_pass, key.tickets, key.busy,
            key.active('all'), key.active('0'), key.active('1'), key.active('2')}
  end

  -- Renews the keys' expiry, so that they disappear some time after the last replica has stopped.
  -- They never expire while there are unfinished jobs or webhooks.
  function leases.renew_keys(replicas, seconds)
    local unfinished = call('EXISTS', key.jobs_in('queued'), key.jobs_in('running'), key.webhooks) > 0
    local names = leases.queue_keys()
    for _, name in ipairs({key.format, key.meta, key.events, key.leases, key.replicas, key.sequences, key.idle}) do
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
end)
