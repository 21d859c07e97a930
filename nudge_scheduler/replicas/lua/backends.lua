-- Finds the backends that have room, among those that the living replicas can reach.

-- Returns the living replicas, the limit of each backend, the leader, and the number of replicas.
-- A backend's limit is the lowest that any replica gives it. The longest-serving replica leads.
local function read_replicas()
  local stored, replicas, limits, leader, count = call('HGETALL', key.replicas), {}, {}, nil, 0
  for i = 1, #stored, 2 do
    local replica = cjson.decode(stored[i + 1])
    if replica.limits and not replica.gone then
      replicas[stored[i]], count = replica, count + 1
      for backend, slots in pairs(replica.limits) do limits[backend] = math.min(limits[backend] or slots, slots) end
      if not leader or replica.since + 0 < replicas[leader].since + 0 then leader = stored[i] end
    end
  end
  return replicas, limits, leader, count
end

local function busy_slots()
  local stored, busy = call('HGETALL', key.busy), {}
  for i = 1, #stored, 2 do busy[stored[i]] = tonumber(stored[i + 1]) end
  return busy
end

-- What a request counts for at each backend, if not 1, as the calling replica has learned.
local weights = {}

local function next_load(backend, busy) return ((busy[backend] or 0) + 1) * (weights[backend] or 1) end

-- A *group* is a replica's healthy `backends` of one kind, with their `machine` if they are workers.
-- The replica's own fields describe its ordinary group. These two functions select one of them.
local NO_BACKENDS = {backends = {}}
local function ordinary(replica) return replica end
local function for_large(replica) return replica.for_large or NO_BACKENDS end

-- With a `pass_size`, this says instead whether the backend takes such a request beside larger ones.
local function has_room(group, backend, busy, limits, pass_size)
  return (busy[backend] or 0) < limits[backend] and (not plan or machines.admits(group.machine or backend, pass_size))
end

-- Returns the group's least loaded backend that has room. `rotation` spreads out the ties.
local function free_backend(group, busy, limits, rotation, pass_size)
  local best, least, backends = nil, math.huge, group.backends
  for i = 1, #backends do
    local backend = backends[(i + rotation) % #backends + 1]
    local load = next_load(backend, busy)
    if load < least and has_room(group, backend, busy, limits, pass_size) then best, least = backend, load end
  end
  return best
end
