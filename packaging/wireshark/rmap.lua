-- A Wireshark dissector for RMAP version 1, as docs/protocol.md specifies it. It checks no tag.
--   tshark -X lua_script:rmap.lua -i eth0 -f 'ether proto 0x88b5'
-- For another --ethertype, add: -d ethertype==0x88b6,rmap

local rmap = Proto("rmap", "Remote Memory Access Protocol")
local HEADER_BYTES = 64

local ops = {
	"Announce", "Connect", "Read", "Write", "Undo", "Detached", "Probe", "Gone",
	[16] = "List", [17] = "Open", [18] = "Ping", [19] = "Close", [20] = "Remove", [21] = "MapRead", [22] = "MapWrite",
	[23] = "Create", [24] = "Drop", [25] = "Columns", [26] = "Rows", [27] = "Torn", [28] = "Mend", [29] = "Drain",
	[30] = "Removed", [31] = "Details", [32] = "Peers", [33] = "Check",
}
local statuses = {
	[0] = "OK", "Full", "NoColumn", "Late", "Fenced", "Held", "NoVolume", "Invalid", "OutOfOrder", "Busy", "Draining",
}
local flag_names = { "Reply", "Retry", "User", "Zero", "Quiet", "ReturnOld", "Delta", "Committed", "Pad", "Busy", "Repair" }

local fields = {}

-- A layout is a list of {name, bytes}, one after another. A third item gives the names of the
-- values, or says "hex", "bytes" or "text"; a name of false skips the bytes.
local function layout(prefix, parts)
	local at, list = 0, {}
	for _, part in ipairs(parts) do
		local name, bytes, kind = part[1], part[2], part[3]
		if name then
			local id, field = prefix .. name, nil
			if kind == "bytes" then
				field = ProtoField.bytes(id, name)
			elseif kind == "text" then
				field = ProtoField.stringz(id, name)
			else
				local names = type(kind) == "table" and kind or nil
				field = ProtoField["uint" .. 8 * bytes](id, name, kind == "hex" and base.HEX or base.DEC, names)
			end
			table.insert(fields, field)
			table.insert(list, { name = name, field = field, at = at, bytes = bytes })
		end
		at = at + bytes
	end
	list.bytes = at
	return list
end

local header = layout("rmap.", {
	{ "protocol", 1 }, { "op", 1, ops }, { "flags", 2, "hex" }, { "status", 1, statuses }, { "load", 1 }, { "queue", 1 },
	{ "context", 1 }, { "connection", 4, "hex" }, { "port", 4, "hex" }, { "version", 8 }, { "group", 4 }, { "row", 2 },
	{ "payload_length", 2 }, { "offset", 2 }, { "length", 2 }, { "received", 4, "hex" }, { "seal", 16, "bytes" }, { "tag", 8, "bytes" },
})
local server = layout("rmap.server.", {
	{ "incarnation", 8, "hex" }, { "features", 8, "hex" }, { "capacity", 8 }, { "used", 8 }, { "logical", 8 }, { "index", 8 },
	{ "kernel_reads", 8 }, { "user_reads", 8 }, { "kernel_writes", 8 }, { "user_writes", 8 }, { "malformed", 8 }, { "unauthenticated", 8 },
	{ "mtu", 2 }, { "load", 1 }, { "datapath", 1, { [0] = "user", "tc", "xdp" } }, { "name", 64, "text" }, { "zone", 64, "text" },
	{ "weight", 8 }, { "keep", 2 }, { "draining", 1 }, { "pressure", 1 }, { "at_quota", 1 },
})
local volume = layout("rmap.volume.", {
	{ "id", 8, "hex" }, { "tenancy", 8, "hex" }, { "epoch", 8 }, { false, 40 }, { "lease_ms", 4 }, { "purge_in_s", 4 }, { "exists", 1 },
	{ "name", 64, "text" }, { "writer", 64, "text" }, { "unwanted", 4 }, { false, 59 },
})
local removed = layout("rmap.removed.", { { "id", 8, "hex" }, { "epoch", 8 } })
local peer = layout("rmap.peer.", { { "address", 6, "bytes" }, { "name", 64, "text" }, { "silent_ms", 4 }, { "draining", 1 } })
local details = layout("rmap.details.", {
	{ "id", 8, "hex" }, { "stored", 8 }, { "columns", 4 }, { "spare_columns", 4 }, { "torn_rows", 4 }, { "by_writer", 1 }, { false, 119 },
})
volume.repeats, removed.repeats, peer.repeats, details.repeats = true, true, true, true

-- The parts of each payload, by op.
local requests = {
	Connect = { layout("rmap.connect.", { { "nonce", 16, "bytes" }, { "features", 8, "hex" }, { "pad_to", 2 } }) },
	Undo = { layout("rmap.undo.", { { "version", 8 } }) },
	List = { layout("rmap.list.", { { "after", 8, "hex" }, { "name", 64, "text" } }) },
	Open = { layout("rmap.open.", {
		{ "id", 8, "hex" }, { "epoch", 8 }, { "client", 8, "hex" }, { "queues", 1 }, { "create", 1 }, { "takeover", 1 }, { "won", 1 },
		{ "name", 64, "text" }, { "writer", 64, "text" }, { "caretaker", 1 }, { "log_groups", 4 }, { "owner", 8, "hex" },
	}) },
	Ping = { layout("rmap.ping.", {
		{ "floor", 8 }, { "rebuild_done", 8 }, { "rebuild_total", 8 }, { "pad_to", 2 }, { "established", 1 }, { "holder", 1 }, { "stranded", 1 },
	}) },
	Close = { layout("rmap.close.", { { "floor", 8 }, { "keep", 1 } }) },
	Remove = { layout("rmap.remove.", { { "id", 8, "hex" }, { "force", 1 }, { "epoch", 8 } }) },
	MapRead = { layout("rmap.map_read.", { { "id", 8, "hex" }, { "from", 8 } }) },
	MapWrite = { layout("rmap.map_write.", {
		{ false, 16 }, { "epoch", 8 }, { "sequence", 8 }, { "action", 1, { [0] = "Apply", "Begin", "Draft", "Promote" } },
	}) },
	Create = { layout("rmap.create.", { { "optional", 1 }, { "reserve", 1 } }) },
	Drain = { layout("rmap.drain.", { { "on", 1 } }) },
	Gone = { removed }, Removed = { removed },
	Check = { layout("rmap.verdict.", {
		{ "id", 8, "hex" }, { "known", 1 }, { "writable", 1 }, { "pending", 1 },
		{ "obstacle", 1, { [0] = "none", "no-quorum", "no-room", "writer-vanished", "needs-key" } },
		{ "groups", 4 }, { "degraded", 4 }, { "unavailable", 4 },
	}) },
}
local replies = {
	Announce = { server }, Ping = { server }, Drain = { server }, List = { volume },
	Removed = { removed }, Peers = { peer }, Details = { details },
	Check = { layout("rmap.check.", { { "id", 8, "hex" }, { "name", 64, "text" }, { "may_repair", 1 }, { "booting", 1 } }) },
	Connect = { layout("rmap.accept.", { { "nonce", 16, "bytes" }, { "connection", 4, "hex" } }), server },
	Open = { layout("rmap.opened.", { { "tenancy", 8, "hex" }, { "epoch", 8 }, { "sequence", 8 }, { "prior_ms", 4 } }) },
}

local flags = {}
for i, name in ipairs(flag_names) do
	flags[i] = ProtoField.bool("rmap.flags." .. name:lower(), name, 16, nil, math.floor(2 ^ (i - 1)))
	table.insert(fields, flags[i])
end
local data = ProtoField.bytes("rmap.data", "data")
table.insert(fields, data)
rmap.fields = fields

local malformed = ProtoExpert.new("rmap.malformed", "Not a whole message of RMAP version 1", expert.group.MALFORMED, expert.severity.ERROR)
local refused = ProtoExpert.new("rmap.refused", "The server refused", expert.group.RESPONSE_CODE, expert.severity.WARN)
rmap.experts = { malformed, refused }

local function add_layout(tree, buffer, at, parts)
	for _, part in ipairs(parts) do
		local range = buffer(at + part.at, part.bytes)
		local item = tree:add_le(part.field, range)
		if parts == header and part.name == "flags" then
			for _, flag in ipairs(flags) do
				item:add_le(flag, range)
			end
		end
	end
	return at + parts.bytes
end

local function add_payload(tree, buffer, at, stop, layouts)
	for _, parts in ipairs(layouts or {}) do
		while at + parts.bytes <= stop do
			at = add_layout(tree, buffer, at, parts)
			if not parts.repeats then
				break
			end
		end
	end
	if at < stop then
		tree:add(data, buffer(at, stop - at))
	end
end

-- add_message returns a summary, and where the next message starts; or nothing.
local function add_message(root, buffer, at)
	local function number(offset, bytes)
		return buffer(at + offset, bytes):le_uint()
	end
	if at + HEADER_BYTES > buffer:len() or number(0, 1) ~= 1 or at + HEADER_BYTES + number(30, 2) > buffer:reported_len() then
		root:add(rmap, buffer(at)):add_proto_expert_info(malformed)
		return
	end
	local stop = math.min(at + HEADER_BYTES + number(30, 2), buffer:len()) -- the capture may be cut short
	local op, is_reply, status = ops[number(1, 1)] or "Op " .. number(1, 1), number(2, 2) % 2 == 1, number(4, 1)
	local summary = op .. (is_reply and " reply" or "")
	if op == "Read" or op == "Write" then
		summary = string.format("%s %d/%d [%d+%d]", summary, number(24, 4), number(28, 2), number(32, 2), number(34, 2))
	end
	if number(2, 2) % 4 >= 2 then
		summary = summary .. " (again)"
	end
	local tree = root:add(rmap, buffer(at, stop - at))
	if status ~= 0 then
		summary = summary .. ": " .. (statuses[status] or status)
		tree:add_proto_expert_info(refused)
	end
	tree:append_text(", " .. summary)
	add_payload(tree, buffer, add_layout(tree, buffer, at, header), stop, (is_reply and replies or requests)[op])
	return summary, stop
end

function rmap.dissector(buffer, info, root)
	info.cols.protocol = "RMAP"
	local summary, at = add_message(root, buffer, 0)
	if at and at + HEADER_BYTES <= buffer:len() and buffer(at, 1):uint() ~= 0 then
		summary = summary .. "; " .. (add_message(root, buffer, at) or "malformed")
	end
	info.cols.info = summary or "malformed"
end

DissectorTable.get("ethertype"):add(0x88b5, rmap)
