-- Brings the index of the jobs' paths and tenants a batch nearer to being up to date. Returns 1 if
-- there is more to do.
--
-- The index is made afterwards, and not as jobs are stored, so it covers those of every release, and
-- is made again if it has expired. As in jobs/sqlite_listing.py, it is divided into blocks. A member
-- is 'p' and a path or 't' and a tenant, then a zero byte, the job's number and its id. A deleted
-- job's members stay until its whole block is empty.
local BLOCK, BATCH, CHECKED = @INDEX_BLOCK@, 200, 8
local keep_for = tonumber(ARGV[1])
allow_writes_when_full()
local upto, in_last, turn = unpack(call('HMGET', key.index, 'upto', 'in_last', 'turn'))
if not upto then call('DEL', key.blocks) end
upto, in_last, turn = tonumber(upto) or 0, tonumber(in_last) or BLOCK, tonumber(turn) or 0

local blocks = call('ZRANGE', key.blocks, 0, -1)
local jobs = jobs_between(STATES, upto + 1, LAST_NUMBER, BATCH)
for _, each in ipairs(jobs) do
  local number, id = unpack(each)
  local at = #blocks
  -- Only a job that Redis had lost can belong to an earlier block.
  while at > 0 and tonumber(blocks[at]) > number do at = at - 1 end
  if at == 0 or (at == #blocks and in_last >= BLOCK) then
    at, in_last = at + 1, at == #blocks and 0 or in_last
    table.insert(blocks, at, digits(number))
    call('ZADD', key.blocks, blocks[at], blocks[at])
  end
  local readable, job = pcall(cjson.decode, call('HGET', key.job(id), 'record'))
  if readable and type(job) == 'table' then
    local block, ending = key.block(blocks[at]), '\0' .. digits(number) .. id
    call('ZADD', block, '0', 'p' .. tostring(job.path):sub(1, INDEXED_PATH) .. ending)
    if (job.tenant or '') ~= '' then call('ZADD', block, '0', 't' .. tostring(job.tenant) .. ending) end
  end
  upto, in_last = number, in_last + (at == #blocks and 1 or 0)
end
if #blocks == 0 then return 0 end

for _, first in ipairs(blocks) do call('EXPIRE', key.block(first), keep_for + 60) end
for step = 1, math.min(CHECKED, #blocks) do
  local at = (turn + step) % #blocks + 1
  if #jobs_between(STATES, blocks[at], (blocks[at + 1] or LAST_NUMBER) - 1, 1) == 0 then
    call('UNLINK', key.block(blocks[at]))
    call('ZREM', key.blocks, blocks[at])
  end
end
if call('EXISTS', key.blocks) == 0 then return call('DEL', key.index) and 0 end
call('HSET', key.index, 'upto', digits(upto), 'in_last', in_last, 'turn', turn + CHECKED)
call('EXPIRE', key.index, keep_for)
call('EXPIRE', key.blocks, keep_for + 60)
return #jobs == BATCH and 1 or 0
