// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The frame format. It mirrors wire/header.go.
#pragma once
#include "kernel.h"

enum {
	PROTOCOL_VERSION = 1,
	PAGE_BYTES = 4096,
	UNIT_BYTES = 128,
	UNIT_WORDS = UNIT_BYTES / 8,
	PAGE_UNITS = PAGE_BYTES / UNIT_BYTES,
	ROWS = 256,
	ETHERNET_BYTES = 14,
	HEADER_BYTES = 64,
	MESSAGE_BYTES = HEADER_BYTES + PAGE_BYTES,
	MAX_MESSAGES = 2,
	MAX_FRAME_BYTES = ETHERNET_BYTES + MAX_MESSAGES * MESSAGE_BYTES,
	CONTEXTS = 128,
	MAX_QUEUES = 8,
};

#define ALL_UNITS 0xffffffffu

enum { OP_READ = 3, OP_WRITE = 4, OP_PROBE = 7 };

enum {
	FLAG_REPLY = 1 << 0,
	FLAG_RETRY = 1 << 1,
	FLAG_USER = 1 << 2,
	FLAG_ZERO = 1 << 3,
	FLAG_QUIET = 1 << 4,
	FLAG_RETURN_OLD = 1 << 5,
	FLAG_DELTA = 1 << 6,
	FLAG_COMMITTED = 1 << 7,
	FLAG_PAD = 1 << 8,
	// The flags that all slices of a write must agree on.
	WRITE_KIND = FLAG_ZERO | FLAG_DELTA,
};

struct address {
	u16 parts[3];
};

struct ethernet {
	struct address destination, source;
	u16 type; // in network byte order
};

struct seal {
	u64 words[2];
};

struct header {
	u8 protocol, op;
	u16 flags;
	u8 status, load, queue, context;
	u32 connection, port;
	u64 version;
	u32 group;
	u16 row, payload_bytes, offset, length;
	u32 received;
	struct seal seal;
	u64 tag;
};

union unit {
	u64 words[UNIT_WORDS];
	u32 halves[2 * UNIT_WORDS];
};

struct page {
	union unit units[PAGE_UNITS];
};

struct message {
	struct header header;
	struct page payload;
};

_Static_assert(sizeof(struct message) == MESSAGE_BYTES, "a message has no padding");
