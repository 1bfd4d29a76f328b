-- Runs before a profile's script. It takes away what could reach outside the script or escape the
-- instruction limit, and returns the functions through which the harness calls the script.

local TYPES = ...
local INDEX = { IDLE = 0 }
for index, name in ipairs(TYPES) do INDEX[name] = index end
local error, type, tostring, rep, integer = error, type, tostring, string.rep, math.tointeger

-- `pcall` could catch the limit's error, and finalizers, patterns and `table.move` run unlimited.
for _, name in ipairs({ "dofile", "loadfile", "load", "require", "print", "warn", "pcall", "xpcall",
  "collectgarbage", "setmetatable", "getmetatable" }) do _G[name] = nil end
for _, name in ipairs({ "dump", "find", "match", "gmatch", "gsub" }) do string[name] = nil end
table.move, math.random, math.randomseed = nil, nil, nil

-- Repeating nothing takes no memory, so only this stops it.
function string.rep(text, count, separator)
  if text == "" and (separator or "") == "" then return "" end
  return rep(text, count, separator)
end

function reflect(value, bits)
  local reflected = 0
  for bit = 0, bits - 1 do reflected = reflected << 1 | value >> bit & 1 end
  return reflected
end

local calls = {}

local function with(context, previous, answered, opening)
  context.previous, context.answered = previous, answered
  context.indication, context.response = opening and opening.indication, opening and opening.response
  return context
end

local function flag(value) return value and value ~= 0 or false end

function calls.encode(context, previous, answered, opening, kind, id, number, count, ok, last, data, size)
  local length = #data
  if length < size then data = data .. rep("\0", size - length) end
  local bytes = encode({ type = TYPES[kind], connection_id = id, sequence = number, count = count,
    ok = ok, last = last, data = data, length = length }, with(context, previous, answered, opening))
  if type(bytes) ~= "string" then
    error("`encode` must return a string, but for " .. TYPES[kind] .. " it returned " .. type(bytes), 0)
  end
  return bytes
end

function calls.split(context, bytes)
  local frame = split(bytes, with(context))
  if not frame then return end
  if type(frame) ~= "table" then error("`split` must return a table or nil", 0) end
  local kind = INDEX[frame.type or false]
  if frame.type and not kind then
    error("`split` returned the type " .. tostring(frame.type) .. ": use IDLE, " .. table.concat(TYPES, ", "), 0)
  end
  local data = frame.data or ""
  if type(data) ~= "string" then error("the `data` that `split` returns must be a string", 0) end
  return kind, flag(frame.ok), flag(frame.last), data, integer(frame.sequence or 0)
end

function calls.of_context(name, context) return _G[name](with(context)) end

function calls.of_value(name, value, context, opening)
  return _G[name](value, with(context, nil, nil, opening))
end

return calls
