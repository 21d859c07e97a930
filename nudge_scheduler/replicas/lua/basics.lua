-- Goes before the scripts that change the queue.
-- Constants that are passed to `call` are strings, because Redis is slow to format a number.
local DEFAULT_FLOW, MONTH = @NORMAL@, '2592000'

-- Redis runs the whole script at each call, definitions included. So a feature's functions are in a
-- table that `define` fills only when one of them is wanted, and an unused feature costs nothing.
local UNDEFINED = {__index = function(functions, name)
  setmetatable(functions, nil)[1](functions)
  return functions[name]
end}
local function on_first_use(define) return setmetatable({define}, UNDEFINED) end

-- The queue must keep moving when Redis is full, because that is how memory is freed.
allow_writes_when_full()

-- Formats a number with all its digits, because cjson would round it.
local function exact(number) return string.format('%.17g', number) end

-- `shared` is set once a flow other than the default has been seen. Until then no accounts are kept.
local shared, planned, paused, paused_until = unpack(call('HMGET', key.meta, 'shared', 'planned', 'paused', 'paused_until'))

-- Redis orders equal scores by member, so a member starts with a 16-digit arrival number. The id is
-- recovered with `member:sub(17)`.
local function numbered(number, id) return string.format('%016d', number) .. id end
