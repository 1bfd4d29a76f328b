-- PROFIBUS DP for Wireshark, written by `isotest dissector`. Each packet of link type USER0 is one telegram.
local SERVICES = @SERVICES@
local FUNCTIONS = @FUNCTIONS@
local STATUSES = @STATUSES@
local DIAG_BITS = @DIAG_BITS@
local PRM_BITS = @PRM_BITS@
local COMMAND_BITS = @COMMAND_BITS@
local SD1, SD2, SD3, SD4, SC, ED = 0x10, 0x68, 0xA2, 0xDC, 0xE5, 0x16
local DELIMITERS = { [SD1] = "SD1", [SD2] = "SD2", [SD3] = "SD3", [SD4] = "Token", [SC] = "SC" }

local dp = Proto("profibus", "PROFIBUS DP")
local fields = {
  sd = ProtoField.uint8("profibus.sd", "Start delimiter", base.HEX, DELIMITERS),
  da = ProtoField.uint8("profibus.da", "Destination", base.DEC, nil, 0x7F),
  sa = ProtoField.uint8("profibus.sa", "Source", base.DEC, nil, 0x7F),
  fc = ProtoField.uint8("profibus.fc", "Frame control", base.HEX),
  fcb = ProtoField.bool("profibus.fcb", "FCB", 8, nil, 0x20),
  fcv = ProtoField.bool("profibus.fcv", "FCV", 8, nil, 0x10),
  func = ProtoField.uint8("profibus.function", "Function", base.HEX, FUNCTIONS, 0x0F),
  status = ProtoField.uint8("profibus.status", "Status", base.HEX, STATUSES, 0x0F),
  dsap = ProtoField.uint8("profibus.dsap", "DSAP"),
  ssap = ProtoField.uint8("profibus.ssap", "SSAP"),
  service = ProtoField.string("profibus.service", "Service"),
  data = ProtoField.bytes("profibus.data", "Data"),
  fcs = ProtoField.uint8("profibus.fcs", "FCS", base.HEX),
  ident = ProtoField.uint16("profibus.ident", "Ident number", base.HEX),
  master = ProtoField.uint8("profibus.diag.master", "Master"),
  blocks = ProtoField.bytes("profibus.diag.blocks", "Blocks"),
  factor1 = ProtoField.uint8("profibus.prm.wd_fact_1", "WD_Fact_1"),
  factor2 = ProtoField.uint8("profibus.prm.wd_fact_2", "WD_Fact_2"),
  min_tsdr = ProtoField.uint8("profibus.prm.min_tsdr", "min Tsdr"),
  groups = ProtoField.uint8("profibus.groups", "Groups", base.HEX),
  user = ProtoField.bytes("profibus.prm.user", "User bytes"),
  dpv1 = ProtoField.uint8("profibus.dpv1.function", "DP-V1 function", base.HEX,
    { [0x5E] = "Read", [0x5F] = "Write", [0xDE] = "Read refused", [0xDF] = "Write refused" }),
  slot = ProtoField.uint8("profibus.dpv1.slot", "Slot"),
  index = ProtoField.uint8("profibus.dpv1.index", "Index"),
}

-- Makes a field for each bit, and returns the function that adds them to a tree.
local function flags(prefix, names, width)
  local masks = {}
  for mask, name in pairs(names) do
    fields[prefix .. mask] = ProtoField.bool("profibus." .. prefix .. "." .. name:lower(), name, width, nil, mask)
    masks[#masks + 1] = mask
  end
  table.sort(masks)
  return function(tree, range)
    for _, mask in ipairs(masks) do tree:add_le(fields[prefix .. mask], range) end
  end
end
local add_diag_bits = flags("diag", DIAG_BITS, 24)
local add_prm_bits = flags("prm", PRM_BITS, 8)
local add_command_bits = flags("control", COMMAND_BITS, 8)
dp.fields = fields

local damaged = ProtoExpert.new("profibus.damaged", "Damaged telegram", expert.group.MALFORMED, expert.severity.WARN)
dp.experts = { damaged }

-- Returns the offset of DA in a valid SD1, SD2 or SD3, or else nil and what is wrong.
local function validate(tvb)
  local length, start = tvb:len(), tvb(0, 1):uint()
  local wanted, first = ({ [SD1] = 6, [SD3] = 14 })[start], 1
  if start == SD2 and length >= 10 and tvb(1, 1):uint() == tvb(2, 1):uint() and tvb(3, 1):uint() == SD2 then
    wanted, first = tvb(1, 1):uint() + 6, 4
  end
  if wanted ~= length then return nil, "wrong header or length" end
  if tvb(length - 1, 1):uint() ~= ED then return nil, "wrong end delimiter" end
  local sum = 0
  for at = first, length - 3 do sum = sum + tvb(at, 1):uint() end
  if sum % 256 ~= tvb(length - 2, 1):uint() then return nil, "wrong FCS" end
  return first
end

local function add_service_data(tree, service, is_request, data)
  local length = data:len()
  if service == "Slave_Diag" and not is_request and length >= 6 then
    add_diag_bits(tree, data(0, 3))
    tree:add(fields.master, data(3, 1))
    tree:add(fields.ident, data(4, 2))
    if length > 6 then tree:add(fields.blocks, data(6)) end
  elseif service == "Set_Prm" and is_request and length >= 7 then
    add_prm_bits(tree, data(0, 1))
    for at, field in ipairs({ fields.factor1, fields.factor2, fields.min_tsdr }) do tree:add(field, data(at, 1)) end
    tree:add(fields.ident, data(4, 2))
    tree:add(fields.groups, data(6, 1))
    if length > 7 then tree:add(fields.user, data(7)) end
  elseif service == "Global_Control" and length == 2 then
    add_command_bits(tree, data(0, 1))
    tree:add(fields.groups, data(1, 1))
  elseif service == "DPV1" and length >= 4 then
    tree:add(fields.dpv1, data(0, 1))
    if data(0, 1):uint() < 0x80 then
      tree:add(fields.slot, data(1, 1))
      tree:add(fields.index, data(2, 1))
    end
  end
end

local function add_stations(tree, pinfo, addresses)
  tree:add(fields.da, addresses(0, 1))
  tree:add(fields.sa, addresses(1, 1))
  pinfo.cols.dst = tostring(addresses(0, 1):uint() % 128)
  pinfo.cols.src = tostring(addresses(1, 1):uint() % 128)
end

function dp.dissector(tvb, pinfo, root)
  local length = tvb:len()
  if length == 0 then return end
  pinfo.cols.protocol = "PROFIBUS"
  local tree, start = root:add(dp, tvb()), tvb(0, 1):uint()
  tree:add(fields.sd, tvb(0, 1))
  if start == SC and length == 1 or start == SD4 and length == 3 then
    if start == SD4 then add_stations(tree, pinfo, tvb(1, 2)) end
    pinfo.cols.info = DELIMITERS[start]
    return
  end
  local first, damage = validate(tvb)
  if not first then
    tree:add_proto_expert_info(damaged, damage)
    pinfo.cols.info = "Damaged: " .. damage
    return
  end
  add_stations(tree, pinfo, tvb(first, 2))
  local control = tvb(first + 2, 1)
  local is_request, code = control:bitfield(1, 1) == 1, control:uint() % 16
  local control_tree = tree:add(fields.fc, control)
  for _, field in ipairs(is_request and { fields.fcb, fields.fcv, fields.func } or { fields.status }) do
    control_tree:add(field, control)
  end
  local at, saps = first + 3, {}
  for place, field in ipairs({ fields.dsap, fields.ssap }) do
    if tvb(first + place - 1, 1):uint() >= 128 and at < length - 2 then
      tree:add(field, tvb(at, 1))
      saps[place], at = tvb(at, 1):uint(), at + 1
    end
  end
  local sap, has_data = saps[is_request and 1 or 2], at < length - 2
  local service = SERVICES[sap or -1] or (sap and "SAP " .. sap)
  if not sap and (has_data or is_request and code >= 12 and code <= 13) then service = "Data_Exchange" end
  if service then tree:add(fields.service, service):set_generated() end
  if has_data then
    local data = tvb(at, length - 2 - at)
    add_service_data(tree:add(fields.data, data), service, is_request, data)
  end
  tree:add(fields.fcs, tvb(length - 2, 1))
  pinfo.cols.info = (service and service .. " " or "") .. ((is_request and FUNCTIONS or STATUSES)[code] or "unknown")
end

DissectorTable.get("wtap_encap"):add((wtap_encaps or wtap).USER0, dp)
