-- Returns the number from which to go on, or 0 at the end, and then some jobs that may match a
-- filter, newest first, each as its number, id and record. The caller applies the filter exactly.
local FEW = 256
local highest, lowest, count, state, path, tenant = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), unpack(ARGV, 4)
local states, prefixes = state ~= '' and {state} or STATES, {}
if path ~= '' then prefixes[1] = 'p' .. path:sub(1, INDEXED_PATH) end
if tenant ~= '' then prefixes[#prefixes + 1] = 't' .. tenant .. '\0' end

local function members(first, prefix, most)
  return call('ZRANGE', key.block(first), '[' .. prefix, '(' .. prefix .. '\255', 'BYLEX', 'LIMIT', 0, most)
end

-- Returns a block's candidates if the index shows that there are few, and otherwise nil.
local function few_in(first)
  local few
  for _, prefix in ipairs(prefixes) do
    if #members(first, prefix, 1) == 0 then return {} end
  end
  if state ~= '' and #jobs_between(states, first, highest, 1) == 0 then return {} end
  for _, prefix in ipairs(prefixes) do
    local found = members(first, prefix, FEW)
    if #found < (few and #few or FEW) then few = found end
  end
  if not few then return end
  local jobs = {}
  for _, member in ipairs(few) do
    local number, id = member:match('.*%z(' .. ('%d'):rep(16) .. ')(.*)')
    number = tonumber(number)
    local in_state = state == '' or call('HGET', key.job(id), 'state') == state
    if in_state and number >= lowest and number <= highest then jobs[#jobs + 1] = {number, id} end
  end
  table.sort(jobs, function(a, b) return a[1] > b[1] end)
  return jobs
end

local reply = {0}
local function add(jobs)
  for _, each in ipairs(jobs) do
    local record = call('HGET', key.job(each[2]), 'record')
    if record then reply[#reply + 1] = {each[1], each[2], record} end
  end
end

-- Adds the jobs down to a number, in order. Returns true if it stopped before it got there.
local function read_down_to(first)
  local jobs = jobs_between(states, highest, math.max(first, lowest), count, true)
  add(jobs)
  highest = (#jobs == count and jobs[count][1] or first) - 1
  return #jobs == count
end

local indexed_upto = #prefixes > 0 and tonumber(call('HGET', key.index, 'upto')) or 0
local stopped = highest > indexed_upto and read_down_to(indexed_upto + 1)
for _, first in ipairs(not stopped and call('ZREVRANGEBYSCORE', key.blocks, digits(highest), 0) or {}) do
  local few = few_in(first)
  if few then
    add(few)
    highest = first - 1
  end
  stopped = not few and read_down_to(tonumber(first)) or #reply > count
  if stopped or highest < lowest then break end
end
reply[1] = stopped and highest >= lowest and highest or 0
return reply
