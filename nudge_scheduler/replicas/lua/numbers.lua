-- A job's number is Redis's time in microseconds as it was stored. The sets of jobs are sorted by it.
local STATES = {'queued', 'running', 'succeeded', 'failed', 'cancelled', 'expired'}
local INDEXED_PATH = 128  -- bytes

local function digits(number) return string.format('%016d', number) end

-- Returns the first jobs in any of the states, from one number to another, each as {number, id}.
local function jobs_between(states, from, to, count, newest_first)
  local found, command = {}, newest_first and 'ZREVRANGEBYSCORE' or 'ZRANGEBYSCORE'
  for _, state in ipairs(states) do
    local rows = call(command, key.jobs_in(state), digits(from), digits(to), 'WITHSCORES', 'LIMIT', 0, count)
    for i = 1, #rows, 2 do found[#found + 1] = {tonumber(rows[i + 1]), rows[i]} end
  end
  if #states > 1 then
    table.sort(found, newest_first and function(a, b) return a[1] > b[1] end or function(a, b) return a[1] < b[1] end)
  end
  for i = #found, count + 1, -1 do found[i] = nil end
  return found
end

local LAST_NUMBER = 2 ^ 53
