//go:build ignore

// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The XDP and tc programs: they sort frames, and turn a request into its reply.
#include "page.h"

char memx_license[] SECTION("license") = "Dual MIT/GPL";

enum verdict { PASS, DROP, REPLY };

// frame hides which hook a frame came to. The compiler resolves is_xdp.
struct frame {
	void *hook;
	bool is_xdp;
	u64 bytes;
	bool in_fragments;
};

// load copies from 1 to PAGE_BYTES bytes out of a frame.
INLINE bool load(const struct frame *f, u64 offset, void *to, u64 bytes)
{
	if (!__builtin_constant_p(bytes))
		bytes = bounded(bytes - 1, PAGE_BYTES) + 1;
	return (f->is_xdp ? bpf_xdp_load_bytes(f->hook, offset, to, bytes) : bpf_skb_load_bytes(f->hook, offset, to, bytes)) == 0;
}

INLINE bool load_payload(const struct frame *f, u64 start, struct message *m)
{
	u64 bytes = m->header.payload_bytes;
	return bytes == 0 || load(f, start + HEADER_BYTES, &m->payload, bytes);
}

INLINE bool same_address(const struct address *a, const struct address *b)
{
	return a->parts[0] == b->parts[0] && a->parts[1] == b->parts[1] && a->parts[2] == b->parts[2];
}

INLINE bool for_kernel(const struct header *h)
{
	return !(h->flags & (FLAG_REPLY | FLAG_USER)) && h->connection && (h->op == OP_READ || h->op == OP_WRITE || h->op == OP_PROBE);
}

// parses is the check of rmap.Message.Parse, for a header at start.
INLINE bool parses(const struct frame *f, u64 start, const struct header *h)
{
	return h->protocol == PROTOCOL_VERSION && h->payload_bytes <= PAGE_BYTES && h->context < CONTEXTS &&
	       start + HEADER_BYTES + h->payload_bytes <= f->bytes;
}

INLINE enum verdict malformed(void)
{
	COUNT(malformed, 1);
	return DROP;
}

// sort_runt leaves a reply alone, however short, as a server's socket filter does.
INLINE enum verdict sort_runt(const struct frame *f, const struct settings *settings, struct exchange *x)
{
	enum { FILTERED_BYTES = ETHERNET_BYTES + 16 };
	if (!load(f, 0, &x->request_ethernet, ETHERNET_BYTES) || !same_address(&x->request_ethernet.destination, &settings->address))
		return PASS;
	if (load(f, 0, &x->request_ethernet, FILTERED_BYTES) && x->requests[0].header.flags & FLAG_REPLY)
		return PASS;
	return malformed();
}

// answer_probe shows a volume's writer that this host is alive, however long its
// process waits for a CPU.
GLOBAL int answer_probe(const struct shared *shared, struct exchange *x)
{
	if (!shared || !x || !x->sender.volume)
		return PASS;
	struct message *reply = start_reply(shared, x, &x->requests[0].header);
	if (!reply)
		return PASS;
	finish_reply(x, &reply->header);
	return REPLY;
}

// answer handles a frame's messages, of which the first parses. If anything is
// wrong with a frame of two but the first one's tag, user space gets it: it
// answers the good message and counts the bad one.
GLOBAL int answer(struct shared *shared, struct exchange *x, int has_second, u64 max_frame_bytes)
{
	if (!x)
		return PASS;
	const struct message *first = &x->requests[0], *second = &x->requests[1];
	if (!authenticate(shared, x, first)) {
		COUNT(unauthenticated, 1);
		return DROP;
	}
	x->reply_bytes = x->reads = 0;
	x->reply_ethernet.destination = x->request_ethernet.source;
	x->reply_ethernet.source = x->request_ethernet.destination;
	x->reply_ethernet.type = x->request_ethernet.type;
	if (first->header.op == OP_PROBE)
		return has_second ? PASS : answer_probe(shared, x);
	if (!well_formed(&first->header, max_frame_bytes))
		return has_second ? PASS : malformed();
	if (has_second && (second->header.op == OP_PROBE || !well_formed(&second->header, max_frame_bytes)))
		return PASS;
	if (!transfer(shared, x, first))
		return PASS;
	if (has_second && !(authenticate(shared, x, second) && transfer(shared, x, second)))
		return PASS;
	return x->reply_bytes ? REPLY : DROP;
}

// pad_reply follows the replies with zeros, up to a frame's size.
GLOBAL int pad_reply(struct exchange *x, u64 frame_bytes)
{
	if (!x)
		return false;
	u64 start = x->reply_bytes;
	ROLLED for (int i = 0; i < MAX_FRAME_BYTES / HEADER_BYTES; i++) {
		u64 offset = start + i * HEADER_BYTES;
		if (ETHERNET_BYTES + offset >= frame_bytes)
			break;
		u64 word = offset / 8;
		OPAQUE(word);
		if (word > (sizeof(x->replies) - HEADER_BYTES) / 8)
			break;
		*(struct header *)&x->replies[word] = (struct header){};
	}
	return true;
}

// resize leaves the frame as it was if it fails.
INLINE bool resize(const struct frame *f, struct shared *shared, u64 bytes)
{
	if (bytes == f->bytes)
		return true;
	if (!f->is_xdp)
		return bpf_skb_change_tail(f->hook, bytes, 0) == 0;
	if (bpf_xdp_adjust_tail(f->hook, (int)bytes - (int)f->bytes) == 0)
		return true;
	if (bytes > f->bytes && !READ_ONCE(shared->pad))
		store_release(&shared->pad, 1);
	return false;
}

// put_reply overwrites every byte of the frame.
INLINE enum verdict put_reply(const struct frame *f, const struct settings *settings, struct shared *shared, struct exchange *x)
{
	u64 bytes = ETHERNET_BYTES + x->reply_bytes;
	if (bytes > settings->max_reply_bytes)
		return PASS;
	// A probe's reply is as long as the probe, so that it tests the way back too.
	bool is_probe = x->requests[0].header.op == OP_PROBE;
	if (is_probe && f->bytes > settings->max_reply_bytes)
		return PASS;
	if ((is_probe || (f->in_fragments && settings->keep_fragments)) && bytes < f->bytes) {
		bytes = f->bytes;
		pad_reply(x, bytes);
	}
	u64 last = bytes - 1;
	OPAQUE(last);
	if (last >= MAX_FRAME_BYTES)
		return PASS;
	OPAQUE(last);
	bytes = last + 1;
	if (!resize(f, shared, bytes))
		return PASS;
	if (f->is_xdp ? bpf_xdp_store_bytes(f->hook, 0, &x->reply_ethernet, bytes) : bpf_skb_store_bytes(f->hook, 0, &x->reply_ethernet, bytes, 0))
		return DROP; // no longer a request; the client asks again
	if (x->reads)
		COUNT(reads, x->reads);
	return REPLY;
}

// respond takes a frame that has RMAP's EtherType.
INLINE enum verdict respond(const struct frame *f, const struct settings *settings)
{
	struct exchange *x = single(&memx_exchange);
	if (!x || f->bytes > settings->max_frame_bytes)
		return PASS;
	if (f->bytes < ETHERNET_BYTES + HEADER_BYTES)
		return sort_runt(f, settings, x);
	struct message *first = &x->requests[0], *second = &x->requests[1];
	if (!load(f, 0, &x->request_ethernet, ETHERNET_BYTES + HEADER_BYTES) ||
	    !same_address(&x->request_ethernet.destination, &settings->address) || !for_kernel(&first->header))
		return PASS;
	if (!parses(f, ETHERNET_BYTES, &first->header))
		return malformed();
	if (!load_payload(f, ETHERNET_BYTES, first))
		return PASS;

	u64 next = ETHERNET_BYTES + HEADER_BYTES + first->header.payload_bytes;
	bool has_second = false;
	if (next + HEADER_BYTES <= f->bytes) {
		if (!load(f, next, &second->header, HEADER_BYTES))
			return PASS;
		has_second = second->header.protocol != 0;
	}
	if (has_second && !(for_kernel(&second->header) && parses(f, next, &second->header) && load_payload(f, next, second)))
		return PASS;

	struct shared *shared = single(&memx_shared);
	if (!shared)
		return PASS;
	enum verdict verdict = answer(shared, x, has_second, settings->max_frame_bytes);
	return verdict == REPLY ? put_reply(f, settings, shared, x) : verdict;
}

SECTION("xdp.frags") int memx_xdp(struct xdp_md *xdp)
{
	const struct ethernet *ethernet = (void *)(u64)xdp->data;
	const void *end = (void *)(u64)xdp->data_end;
	const struct settings *settings = single(&memx_settings);
	if (!settings || (const void *)(ethernet + 1) > end || ethernet->type != settings->ether_type)
		return XDP_PASS;
	struct frame f = {.hook = xdp, .is_xdp = true, .bytes = bpf_xdp_get_buff_len(xdp)};
	f.in_fragments = f.bytes > (u64)(end - (const void *)ethernet);
	enum verdict verdict = respond(&f, settings);
	return verdict == REPLY ? XDP_TX : verdict == DROP ? XDP_DROP : XDP_PASS;
}

SECTION("tc") int memx_tc(struct __sk_buff *skb)
{
	const struct settings *settings = single(&memx_settings);
	if (!settings || skb->protocol != settings->ether_type || skb->vlan_present)
		return TC_NEXT;
	struct frame f = {.hook = skb, .bytes = skb->len};
	enum verdict verdict = respond(&f, settings);
	return verdict == REPLY ? bpf_redirect(skb->ifindex, 0) : verdict == DROP ? TC_DROP : TC_NEXT;
}
