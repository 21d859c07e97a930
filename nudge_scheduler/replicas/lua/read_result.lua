-- Returns a range of a result's body or, with no range, its size and its other parts.
local job, first, last = key.job(ARGV[1]), ARGV[2], ARGV[3]
if first then
  local content = call('HGET', job, 'content')
  return content and content:sub(first + 1, last + 0)
end
return {call('HSTRLEN', job, 'content'), unpack(call('HMGET', job, 'status', 'content_type', 'encoding', 'result_fields'))}
