-- Goes before every script, and is the only place that names keys. KEYS[1] is their common prefix.
-- It contains a hash tag, so in a cluster all the keys are on the node that runs the script.
-- Stored names keep the spelling of earlier releases, so some differ from their names in Lua.
local base = KEYS[1]
local key = {
  format = base .. 'format',      -- string: the version of the stored format
  meta = base .. 'meta',          -- hash: counters, the policy in force, the default flow's state
  queue = base .. 'line',         -- sorted set: the default flow's subqueue 'line' (see below)
  arrivals = base .. 'arrivals',  -- sorted set: all waiting tickets; equal scores keep arrival order
  live = base .. 'live',          -- sorted set: the waiting tickets that are not jobs, oldest first
  ordering = base .. 'kin',       -- hash: ordering key -> id and rank of its latest waiting ticket
  idle = base .. 'idle',          -- sorted set: flows with nothing waiting, by when they emptied
  large_running = base .. 'large-running',  -- set: the large tickets that have an ordinary slot
  small = base .. 'small',        -- sorted set: under a split by size, the small waiting tickets
  may_pass = base .. 'may-pass',  -- sorted set: waiting tickets that may run beside larger, by size
  tickets = base .. 'tickets',    -- hash: id -> ticket, waiting or running (see queue.lua)
  busy = base .. 'busy',          -- hash: backend -> slots in use
  events = base .. 'events',      -- stream: arrivals, starts and ends, which the leader reads
  leases = base .. 'leases',      -- sorted set: replicas, by when their lease ends
  replicas = base .. 'replicas',  -- hash: replica -> its settings
  sequences = base .. 'turns',    -- hash: replica -> the sequence number of its latest call
  orphans = base .. 'orphans',    -- sorted set: unfinished jobs that no replica owns
  retried = base .. 'retried',    -- sorted set: retried jobs that no replica has taken yet
  index = base .. 'index',        -- hash: how far the jobs are indexed (see index_jobs.lua)
  blocks = base .. 'blocks',      -- sorted set: the index's blocks, by their first job's number
  webhooks = base .. 'webhooks',  -- sorted set: ended jobs, by when their webhook is due
  ended = base .. 'ended',        -- sorted set: the other ended jobs, by when they ended
}
-- A flow is named by its priority's digit and its tenant's digest. The default flow, which has
-- normal priority and no tenant, is nil. Like RankedQueue in policy/queue.py, each flow has five
-- subqueues, which are sorted sets of waiting tickets:
--   'line', 'large'       those that can be on time, by rank; the reserve may defer the large ones
--   'late', 'late-large'  those that have been demoted, by arrival time plus penalty
--   'by-size'             those that may be demoted to make room for others, by size
function key.subqueue(name, flow) return base .. name .. (flow and ':' .. flow or '') end
function key.account(id) return base .. 'account:' .. id end  -- hash: see fair_share.lua
function key.state(flow) return flow and key.account(flow) or key.meta end  -- hash: position, backlog
function key.active(level) return base .. 'awake:' .. level end  -- sorted set: accounts, by slot time
function key.running(machine) return base .. 'running-on:' .. machine end  -- hash: id -> see machines.lua
function key.machine(name) return base .. 'machine:' .. name end  -- hash: its limit and its clock
function key.recent_keys(backend) return base .. 'recent-keys:' .. backend end  -- string: see affinity.lua
-- Sorted sets: the waiting tickets that have one affinity key, by their rank as a time.
function key.with_key(digest) return base .. 'with-key:' .. digest end
function key.late_with_key(digest) return base .. 'late-with-key:' .. digest end
function key.tickets_of(replica) return base .. 'tickets-of:' .. replica end  -- set of ids
function key.grants_of(replica) return base .. 'grants-of:' .. replica end  -- hash: id -> grant
function key.jobs_of(replica) return base .. 'jobs-of:' .. replica end  -- set of ids
function key.lost(replica) return base .. 'lost:' .. replica end  -- exists if it lost its lease
function key.job(id) return base .. 'job:' .. id end  -- hash: record, state, owner, request, result
function key.cancelled(id) return base .. 'cancelled:' .. id end  -- exists if its owner may not know
function key.body(id) return base .. 'body:' .. id end  -- hash: a large body's pieces, by number
function key.jobs_in(state) return base .. 'jobs:' .. state end  -- sorted set: ids, oldest first
function key.block(first) return base .. 'block:' .. first end  -- sorted set: see index_jobs.lua
function key.idempotency(text) return base .. 'key:' .. text end  -- string: a job's id
function key.note(name) return base .. 'note:' .. name end  -- string: see note.lua

local call = redis.call
local clock = call('TIME')
local now = clock[1] * 1000000 + clock[2]  -- microseconds

-- When Redis is out of memory, it rejects a script's first write unless that command can free
-- memory, but it never rejects the later ones. Deleting a key that does not exist is such a
-- command.
local function allow_writes_when_full() call('DEL', base .. 'nothing') end
