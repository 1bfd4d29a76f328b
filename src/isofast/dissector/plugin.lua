-- IsoTE and ISOfast for Wireshark, written by `isotest dissector` for one bench and its profile.
-- Generate it again when either changes. It needs only numbers that a double holds exactly.

local bench = {} --[[ the bench ]]

local band, bxor, floor = bit.band, bit.bxor, math.floor
local WRAP = 4294967296
-- A recovered sequence number this close to the last good one is no accident.
local NEAR = 1024

local isote = Proto("isote", "IsoTE")
local isofast = Proto("isofast", "ISOfast")

local result_names = {}
for _, result in ipairs(bench.results) do result_names[result.code] = result.name end

local te = {
  profile = ProtoField.string("isote.profile", "Profile"),
  sender = ProtoField.string("isote.sender", "Sender"),
  id = ProtoField.uint16("isote.id", "IsoTE-ConnectionId"),
  number = ProtoField.uint32("isote.number", "Message number"),
  resend = ProtoField.bool("isote.resend", "Resend"),
  fault = ProtoField.string("isote.fault", "Dropped for"),
  spc_id = ProtoField.uint16("isote.spc.id", "SPC id"),
  spc_data = ProtoField.bytes("isote.spc.data", "SPC data"),
}
local fast = {
  connection = ProtoField.uint16("isofast.connection", "Configured ConnectionId"),
  id = ProtoField.uint32("isofast.id", "ConnectionId"),
  idle = ProtoField.bool("isofast.idle", "IDLE"),
  repeated = ProtoField.bool("isofast.repeat", "Repeat"),
  type = ProtoField.string("isofast.type", "Type"),
  ok = ProtoField.bool("isofast.ok", "OkBit"),
  sequence = ProtoField.uint32("isofast.sequence", "Sequence number"),
  data = ProtoField.bytes("isofast.data", "Data"),
  crc = ProtoField.bytes("isofast.crc", "CRC"),
  crc_status = ProtoField.string("isofast.crc.status", "CRC status"),
  fault = ProtoField.string("isofast.fault", "Fault"),
  protocol_version = ProtoField.uint32("isofast.protocol_version", "Protocol version"),
  open_tmo = ProtoField.double("isofast.open_tmo", "OpenTMO (s)"),
  active_wdt = ProtoField.double("isofast.active_wdt", "ActiveWDT (s)"),
  slave_config_signature =
    ProtoField.uint32("isofast.slave_config_signature", "SlaveConfigSignature", base.HEX),
  config_parameter_signature =
    ProtoField.uint32("isofast.config_parameter_signature", "ConfigParameterSignature", base.HEX),
  config_length = ProtoField.uint32("isofast.config_length", "Configuration length"),
  first_sequence_no = ProtoField.uint32("isofast.first_sequence_no", "First sequence number"),
  result = ProtoField.uint32("isofast.result", "Result", base.HEX, result_names),
  echo = ProtoField.uint32("isofast.echo", "Echo"),
}
isote.fields = te
isofast.fields = fast

local dropped = ProtoExpert.new(
  "isote.dropped", "Does not fit the bench", expert.group.MALFORMED, expert.severity.WARN)
local bad_frame = ProtoExpert.new(
  "isofast.bad", "Bad frame", expert.group.CHECKSUM, expert.severity.WARN)
isote.experts = { dropped }
isofast.experts = { bad_frame }

---- Bits. Offsets count from 0, and `bytes` is a Lua string.

-- A slot is a list of { byte, shift, width }, least significant first. Also returns 2^width.
local function read(slot, bytes)
  local value, weight = 0, 1
  for _, piece in ipairs(slot) do
    local size = floor(2 ^ piece[3])
    value = value + floor((bytes:byte(piece[1] + 1) or 0) / 2 ^ piece[2]) % size * weight
    weight = weight * size
  end
  return value, weight
end

local function span(slot, range)
  local first, last = slot[1][1], slot[1][1]
  for _, piece in ipairs(slot) do
    first, last = math.min(first, piece[1]), math.max(last, piece[1])
  end
  return range:range(first, last - first + 1)
end

local function constants_hold(constants, bytes)
  for _, fixed in ipairs(constants) do
    if band(bytes:byte(fixed[1] + 1), fixed[2]) ~= fixed[3] then return false end
  end
  return true
end

---- CRCs. A register is a list of bytes, most significant first.

local reflected = { [0] = 0 }
for byte = 1, 255 do reflected[byte] = floor(reflected[floor(byte / 2)] / 2) + byte % 2 * 128 end

local function xor(a, b)
  local sum = {}
  for i = 1, #a do sum[i] = bxor(a[i], b[i]) end
  return sum
end

-- The index and value of the first byte that is not zero.
local function leading(register)
  for i, byte in ipairs(register) do
    if byte ~= 0 then return i, byte end
  end
end

local tables = {}
local function table_for(polynomial)
  local key = table.concat(polynomial, " ")
  if not tables[key] then
    tables[key] = {}
    for byte = 0, 255 do
      local register = xor(polynomial, polynomial)
      register[1] = byte
      for _ = 1, 8 do
        local overflows = register[1] >= 128
        for i = 1, #register do
          register[i] = register[i] * 2 % 256 + floor((register[i + 1] or 0) / 128)
        end
        if overflows then register = xor(register, polynomial) end
      end
      tables[key][byte] = register
    end
  end
  return tables[key]
end

-- The computed CRC plus the one on the wire: all zeros if they agree.
local function syndrome(module, bytes, sequence)
  local crc = module.frame.crc
  local rows, register = table_for(crc.polynomial), {}
  for i, byte in ipairs(crc.init) do register[i] = byte end
  local function feed(byte)
    local row = rows[bxor(register[1], crc.reflect_in and reflected[byte] or byte)]
    for i = 1, #row do register[i] = bxor(register[i + 1] or 0, row[i]) end
  end
  for _, input in ipairs(crc.inputs) do
    if input.number then
      local value = input.number == "id" and module.id or sequence
      for _, shift in ipairs(input.shifts) do feed(floor(value / 2 ^ shift) % 256) end
    elseif input.bytes then
      for _, byte in ipairs(input.bytes) do feed(byte) end
    else
      for i = input.first, input.last do feed(bxor(band(bytes:byte(i + 1), input.mask), input.flip or 0)) end
    end
  end
  for place, wire_bit in ipairs(crc.wire_bits) do
    local value = floor(bytes:byte(floor(wire_bit / 8) + 1) / 2 ^ (7 - wire_bit % 8)) % 2
    local i = floor((place - 1) / 8) + 1
    register[i] = bxor(register[i], value * floor(2 ^ (7 - (place - 1) % 8)))
  end
  return xor(register, crc.xor_out)
end

-- Gaussian elimination. `made_of` is the set of sequence bits whose effects were added.
local function reduce(rows, vector, made_of)
  for _, row in ipairs(rows) do
    if band(vector[row.byte], row.mask) ~= 0 then
      vector = xor(vector, row.vector)
      for sequence_bit in pairs(row.made_of) do
        made_of[sequence_bit] = not made_of[sequence_bit] or nil
      end
    end
  end
  return vector, made_of
end

local function unsent_effects(module)
  if not module.effects then
    local zeros, rows = string.rep("\0", module.length), {}
    for _, unsent in ipairs(module.frame.unsent_bits) do
      local effect = xor(syndrome(module, zeros, 2 ^ unsent), syndrome(module, zeros, 0))
      local vector, made_of = reduce(rows, effect, { [unsent] = true })
      local i, byte = leading(vector)
      if i then
        local mask = byte - band(byte, byte - 1)
        rows[#rows + 1] = { byte = i, mask = mask, vector = vector, made_of = made_of }
      end
    end
    module.effects = rows
  end
  return module.effects
end

-- A sequence number under which the CRC is right, or nil.
local function recover(module, bytes)
  local number = read(module.frame.sequence_slot, bytes)
  local rest, made_of = reduce(unsent_effects(module), syndrome(module, bytes, number), {})
  if leading(rest) then return nil end
  for sequence_bit in pairs(made_of) do number = number + floor(2 ^ sequence_bit) end
  return number
end

local function has_number(module, bytes, number)
  local sent, modulus = read(module.frame.sequence_slot, bytes)
  return number % modulus == sent and not leading(syndrome(module, bytes, number))
end

---- State. It advances only on a packet's first visit, and later visits show what was noted then.

local streams, last_messages, noted = {}, {}, {}
function isote.init()
  streams, last_messages, noted = {}, {}, {}
end

local function stream_of(module, sender)
  local key = sender .. module.id
  streams[key] = streams[key] or {}
  return streams[key]
end

-- Returns the CRC status, and the sequence number if it is known. Where the CRC alone carries
-- the number, any bytes fit some number, so the CRC is good only under one that could be due.
local function judge_crc(module, stream, bytes, kind, time)
  local frame, is_data = module.frame, kind == "DATA_OUT" or kind == "DATA_IN"
  if not frame.crc then return "unverified" end
  if stream.in_data and time - stream.time > frame.watchdog then stream.number = nil end
  local due = stream.number and (stream.number + 1) % WRAP
  if kind == "OPEN_FIRST" then
    due = 0
  elseif is_data and not stream.in_data then
    due = stream.announced
  end
  if due and has_number(module, bytes, due) then return "good", due end
  if not is_data and has_number(module, bytes, 0) then return "good", 0 end
  local number = recover(module, bytes)
  if not number then return "bad" end
  if not frame.recovers_number then return frame.proves_frame and "good" or "unverified" end
  local is_near = due and (number - due + NEAR) % WRAP <= 2 * NEAR
  local continues = stream.doubted and (stream.doubted + 1) % WRAP == number
  if frame.proves_frame or is_near or continues then return "good", number end
  stream.doubted = number
  if due then return "bad" end
  return "unverified", number
end

local function read_time(field, bytes)
  local code = read(field.slot, bytes)
  for _, row in ipairs(field.table) do
    if row.code == code then return row.seconds end
  end
  return code * (field.nanoseconds + 0.0) / 1e9
end

-- Collects an indication or a response. Returns its fields with the piece that completes them.
local function reassemble(stream, other, kind, number, data)
  local layout = kind == "OPEN_RESP" and bench.opening.response or bench.opening.indication
  if kind == "OPEN_FIRST" or kind == "OPEN_ACK" then
    stream.pieces, stream.last_piece, other.announced = "", number and number - 1, nil
  end
  if kind == "OPEN_FIRST" then other.pieces, other.last_piece = "", other.count or 0 end
  if kind == "OPEN_ACK" then
    stream.last_piece = number
    return nil
  end
  local is_piece = kind == "OPEN_FIRST" or kind == "OPEN_NEXT" or kind == "OPEN_RESP"
  if not (is_piece and stream.pieces and stream.last_piece and number == stream.last_piece + 1) then
    return nil
  end
  stream.pieces, stream.last_piece = stream.pieces .. data, number
  if #stream.pieces < layout.length then return nil end
  local values = {}
  for name, field in pairs(layout) do
    if name ~= "length" and (field.slot or field[1]) then
      values[name] = field.slot and read_time(field, stream.pieces) or read(field, stream.pieces)
    end
  end
  stream.pieces, other.announced = nil, values.first_sequence_no
  return values
end

local function judge_frame(flow, module, bytes, time)
  local frame, stream = module.frame, stream_of(module, flow.sender)
  local code = read(frame.type_slot, bytes)
  local is_idle = bytes == string.rep("\0", #bytes) or code == frame.idle_code
  for index, byte in ipairs(frame.idle) do
    if bytes:byte(index) ~= byte then break end
    is_idle = is_idle or index == #bytes
  end
  if is_idle then
    stream.number, stream.in_data, stream.bytes = nil, false, nil
    return { idle = true }
  end
  if bytes == stream.bytes then return stream.as_repeat end
  local verdict = {}
  for _, known in ipairs(frame.codes or {}) do
    if known.code == code then verdict.kind = known.name end
  end
  verdict.crc, verdict.number = judge_crc(module, stream, bytes, verdict.kind, time)
  local id, modulus = read(frame.id_slot, bytes)
  verdict.fault = id ~= module.id % modulus and "ConnectionId"
    or frame.codes and not verdict.kind and "type"
    or not constants_hold(frame.constants, bytes) and "constant bits"
    or verdict.crc == "bad" and "CRC"
  stream.bytes, stream.as_repeat = bytes, setmetatable({ repeated = true }, { __index = verdict })
  if not verdict.fault and (verdict.crc == "good" or not frame.crc) then
    stream.number, stream.time = verdict.number, time
    stream.in_data = verdict.kind == "DATA_OUT" or verdict.kind == "DATA_IN"
    local other = stream_of(module, flow.sender == "master" and "slave" or "master")
    local data = bytes:sub(frame.data.offset + 1, frame.data.offset + frame.data.length)
    -- Without a CRC to tell their numbers, the pieces are taken in the order in which they come.
    stream.count = (stream.count or 0) + 1
    local number = frame.crc and verdict.number or stream.count
    verdict.opening = bench.opening and reassemble(stream, other, verdict.kind, number, data)
  end
  return verdict
end

local function message_fault(flow, bytes)
  if #bytes ~= flow.length then return "length" end
  if not constants_hold(flow.constants, bytes) then return "version" end
  if read(flow.id_slot, bytes) ~= flow.id then return "id" end
  for _, module in ipairs(flow.modules) do
    if bytes:byte(module.offset) ~= module.fragment then return "fragment byte" end
  end
end

local function judge_message(flow, bytes, time)
  local message = { bytes = bytes, fault = message_fault(flow, bytes), verdicts = {} }
  if message.fault then return message end
  local number = read(flow.number_slot, bytes)
  message.resend, last_messages[flow] = last_messages[flow] == number, number
  for index, module in ipairs(flow.modules) do
    if module.frame then
      local frame = bytes:sub(module.offset + 1, module.offset + module.length)
      message.verdicts[index] = judge_frame(flow, module, frame, time)
    end
  end
  return message
end

---- Display.

local OPENING_FIELDS = {
  "protocol_version", "open_tmo", "active_wdt", "slave_config_signature",
  "config_parameter_signature", "config_length", "result", "echo", "first_sequence_no",
}

local function show_frame(module, verdict, range, tree)
  local frame, bytes = module.frame, range:raw(0, module.length)
  local summary = verdict.idle and "IDLE" or verdict.kind or frame.codes and "?" or "frame"
  tree:add(fast.connection, module.id):set_generated()
  tree:add(fast.idle, verdict.idle == true):set_generated()
  if verdict.idle then return summary end
  tree:add(fast.repeated, verdict.repeated == true):set_generated()
  if frame.id_slot[1] then
    tree:add(fast.id, span(frame.id_slot, range), (read(frame.id_slot, bytes)))
  end
  if frame.codes then
    local undefined = string.format("0x%X", (read(frame.type_slot, bytes)))
    tree:add(fast.type, span(frame.type_slot, range), verdict.kind or undefined)
    tree:add(fast.ok, span(frame.ok_slot, range), read(frame.ok_slot, bytes) == 1)
  end
  if frame.sequence_slot[1] and not frame.unsent_bits[1] then
    tree:add(fast.sequence, span(frame.sequence_slot, range), (read(frame.sequence_slot, bytes)))
  elseif verdict.number then
    tree:add(fast.sequence, verdict.number):set_generated()
  end
  tree:add(fast.data, range:range(frame.data.offset, frame.data.length))
  if frame.crc_bytes[1] then tree:add(fast.crc, span(frame.crc_bytes, range)) end
  tree:add(fast.crc_status, verdict.crc):set_generated()
  if verdict.fault then
    tree:add(fast.fault, verdict.fault):set_generated():add_proto_expert_info(bad_frame)
    return summary .. " [bad " .. verdict.fault .. "]"
  end
  local opening = not verdict.repeated and verdict.opening or {}
  for _, name in ipairs(OPENING_FIELDS) do
    if opening[name] then tree:add(fast[name], opening[name]):set_generated() end
  end
  if opening.result then return summary .. " " .. (result_names[opening.result] or "undefined") end
  return summary
end

-- Addresses count only where ports and id leave a choice, so that a capture from another
-- network decodes too.
local function flow_of(pinfo, bytes)
  local best, best_score
  local destination = tostring(pinfo.net_dst)
  for _, flow in ipairs(bench.flows) do
    if flow.to.port == pinfo.dst_port then
      local score = (read(flow.id_slot, bytes) == flow.id and 8 or 0)
        + (flow.to.ip == destination and 4 or 0)
        + (flow.length == #bytes and 2 or 0)
        + (flow.from.port == pinfo.src_port and 1 or 0)
      if not best or score > best_score then best, best_score = flow, score end
    end
  end
  return best
end

function isote.dissector(tvb, pinfo, root)
  -- A datagram cut by snaplen, or quoted in an ICMP error, is no evidence of anything.
  if tvb:len() == 0 or tvb:len() < tvb:reported_len() or pinfo.in_error_pkt then return 0 end
  local bytes = tvb:raw(0, tvb:len())
  local flow = flow_of(pinfo, bytes)
  if not flow then return 0 end
  if not noted[pinfo.number] or noted[pinfo.number].bytes ~= bytes then
    noted[pinfo.number] = judge_message(flow, bytes, pinfo.abs_ts)
  end
  local message = noted[pinfo.number]

  pinfo.cols.protocol = "IsoTE"
  local tree = root:add(isote, tvb())
  tree:add(te.profile, bench.profile):set_generated():append_text(" (" .. bench.standing .. ")")
  tree:add(te.sender, flow.sender):set_generated()
  if message.fault then
    tree:add(te.fault, message.fault):set_generated():add_proto_expert_info(dropped)
    pinfo.cols.info = flow.sender .. " [wrong " .. message.fault .. "]"
    return tvb:len()
  end
  local number = read(flow.number_slot, bytes)
  tree:add(te.id, span(flow.id_slot, tvb()), flow.id)
  tree:add(te.number, span(flow.number_slot, tvb()), number)
  tree:add(te.resend, message.resend):set_generated()
  local summaries = { string.format("%s %d #%d", flow.sender, flow.id, number) }
  for index, module in ipairs(flow.modules) do
    local range = tvb(module.offset, module.length)
    local title = module.id .. (module.name and " (" .. module.name .. ")" or "")
    if module.frame then
      local branch = tree:add(isofast, range)
      local summary = show_frame(module, message.verdicts[index], range, branch)
      branch:append_text(" " .. title .. ", " .. module.frame.format .. ": " .. summary)
      summaries[#summaries + 1] = module.id .. ": " .. summary
    else
      local branch = tree:add(range, "SPC " .. title)
      branch:add(te.spc_id, module.id):set_generated()
      branch:add(te.spc_data, range)
    end
  end
  pinfo.cols.info = table.concat(summaries, ", ") .. (message.resend and " [resend]" or "")
  return tvb:len()
end

for _, port in ipairs(bench.ports) do DissectorTable.get("udp.port"):add(port, isote) end
