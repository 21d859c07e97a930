-- Goes before every script, and is the one place that names keys. KEYS[1] is their common start,
-- which holds the line's hash tag, so in a cluster they are all on the node that runs the script.
local base = KEYS[1]
local key = {
  format = base .. 'format',
  meta = base .. 'meta',          -- hash: arrivals, position, run, the policy in force, ...
  line = base .. 'line',          -- sorted set: the usual flow's waiting tickets, by rank
  arrivals = base .. 'arrivals',  -- sorted set: all that wait, all of score 0, so by arrival
  live = base .. 'live',          -- sorted set: those that are no jobs, by when they go ahead of jobs
  kin = base .. 'kin',            -- hash: for each kin, the id and rank of its latest that waits
  idle = base .. 'idle',          -- sorted set: flows with nothing waiting, by since when
  large_running = base .. 'large-running',  -- set
  tickets = base .. 'tickets',    -- hash: every ticket, waiting or holding a slot
  busy = base .. 'busy',          -- hash: slots taken at each backend
  events = base .. 'events',      -- stream: arrivals, starts and ends, for the leader
  leases = base .. 'leases',      -- sorted set: replicas, by when their lease ends
  replicas = base .. 'replicas',  -- hash: each replica's settings
  turns = base .. 'turns',        -- hash: the number of each replica's latest call
  orphans = base .. 'orphans',    -- sorted set: unfinished jobs that no replica has
  webhooks = base .. 'webhooks',  -- sorted set: ended jobs, by when their webhook is due
  ended = base .. 'ended',        -- sorted set: the other ended jobs, by when they ended
}
-- A flow is a priority's digit and a tenant's digest; the usual one, normal and nameless, is nil.
-- Each has the lanes 'line', 'large', 'late', 'late-large' and 'by-size', as in policy/queue.py.
function key.lane(name, flow) return base .. name .. (flow and ':' .. flow or '') end
function key.account(id) return base .. 'account:' .. id end
function key.state(flow) return flow and key.account(flow) or key.meta end
function key.awake(level) return base .. 'awake:' .. level end  -- sorted set: accounts, by time had
function key.tickets_of(replica) return base .. 'tickets-of:' .. replica end
function key.grants_of(replica) return base .. 'grants-of:' .. replica end
function key.jobs_of(replica) return base .. 'jobs-of:' .. replica end
function key.lost(replica) return base .. 'lost:' .. replica end
function key.job(id) return base .. 'job:' .. id end
function key.body(id) return base .. 'body:' .. id end  -- hash: a large one's pieces, by number
function key.jobs_in(state) return base .. 'jobs:' .. state end
function key.idempotency(text) return base .. 'key:' .. text end
function key.note(name) return base .. 'note:' .. name end

local call = redis.call
local clock = call('TIME')
local now = clock[1] * 1000000 + clock[2]  -- microseconds

-- A full Redis refuses a script's first write unless it frees memory, but never the later ones.
local function even_if_full() call('DEL', base .. 'nothing') end
