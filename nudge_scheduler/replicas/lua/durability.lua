-- Judges whether this Redis would keep a job. It uses INFO, because managed hosts reject CONFIG.
local function about(section)
  local text = redis.pcall('INFO', section)
  return type(text) == 'string' and text or nil
end

-- Returns how many Redis replicas must confirm a job, or else nil and why no number would do.
-- `stated` is the value of --redis-wait, or '' if it was not given.
local function copies_needed(stated)
  if stated == '0' then return 0 end
  local memory, risks, copies = about('memory'), {}, tonumber(stated)
  local policy = memory and memory:match('maxmemory_policy:([%w-]+)') or 'noeviction'
  if policy ~= 'noeviction' then
    risks[1] = 'it may evict jobs under maxmemory-policy ' .. policy .. ' (set that to noeviction)'
  end
  copies = copies or (about('replication') or ''):find('state=online', 1, true) and 1
  if not memory then
    risks[1] = 'it does not say whether it keeps jobs (allow this user the command INFO)'
  elseif not (copies or (about('persistence') or ''):find('aof_enabled:1', 1, true)) then
    risks[#risks + 1] = 'it would lose jobs in a restart (set appendonly yes, or give it a replica)'
  end
  if risks[1] then return nil, table.concat(risks, ', and ') .. '. To accept the risk, give --redis-wait 0' end
  return copies or 0
end
