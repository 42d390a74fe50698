package wire

import (
	"math/bits"
	"time"
)

// transmit sends what is missing of a call and sets its deadline.
func (e *Endpoint) transmit(now time.Duration, c *Call, flags Flags, timedOut bool) {
	p := c.peer
	if now < p.userUntil && !timedOut && c.Op != OpProbe {
		flags |= FlagUser
	}
	h := Header{
		Op: c.Op, Flags: c.Flags | flags, Queue: e.queue, Context: c.Context,
		Connection: p.session.Connection, Port: e.port, Version: c.Version, Group: c.Group, Row: c.Row,
	}
	if c.carriesPage() {
		e.transmitSlices(c, &h, timedOut)
	} else {
		draft := e.outbox.Start(p.session.Remote)
		e.outbox.Append(draft, p.session.Signer, &h, c.Body)
		e.outbox.Pad(draft, c.PadTo)
	}
	c.deadline = now + p.timeout(c)
	e.checkAt = min(e.checkAt, c.deadline)
}

// transmitSlices sends the slices that have not been answered. A plain write is
// answered only at its last slice, which says what else is missing; so after a
// timeout that slice alone is sent.
func (e *Endpoint) transmitSlices(c *Call, h *Header, timedOut bool) {
	sliceBytes, flags := c.peer.sliceBytes, h.Flags
	if c.Op == OpWrite {
		h.Seal = *c.Send.Seal()
	}
	if c.zero {
		flags |= FlagZero
		if !c.returnsPage() {
			sliceBytes = PageBytes
		}
	}
	missingEnd := bits.Len32(c.missing) * UnitBytes
	for offset := 0; offset < missingEnd; offset += sliceBytes {
		end := min(offset+sliceBytes, PageBytes)
		h.Offset, h.Length, h.Flags = uint16(offset), uint16(end-offset), flags
		if !c.returnsPage() && end < missingEnd {
			h.Flags |= FlagQuiet
		}
		if h.Units()&c.missing == 0 || timedOut && h.Flags&FlagQuiet != 0 {
			continue
		}
		var payload []byte
		if c.Op == OpWrite && !c.zero {
			payload = c.Send[offset:end]
		}
		replyBytes := HeaderBytes
		if c.returnsPage() {
			replyBytes += end - offset
		}
		e.pack(c.peer, h, payload, replyBytes)
	}
}

// pack adds a message to the peer's last frame if both that frame and its
// reply have room, and to a new frame if not.
func (e *Endpoint) pack(p *Peer, h *Header, payload []byte, replyBytes int) {
	messageBytes, draft := HeaderBytes+len(payload), p.draft
	p.draftBytes += messageBytes
	p.draftReplyBytes += replyBytes
	if max(p.draftBytes, p.draftReplyBytes) <= p.session.MTU && e.outbox.Room(draft) >= messageBytes {
		p.draft = 0
	} else {
		draft = e.outbox.Start(p.session.Remote)
		p.draft, p.draftBytes, p.draftReplyBytes = draft, messageBytes, replyBytes
	}
	e.outbox.Append(draft, p.session.Signer, h, payload)
	if p.pad && h.Flags&FlagUser == 0 {
		e.outbox.Pad(draft, p.draftReplyBytes)
	}
}

// takeSlice takes in a successful reply to a read or a write, and reports
// whether that completes the call.
func (e *Endpoint) takeSlice(now time.Duration, c *Call, m *Message) bool {
	if !c.returnsPage() {
		if m.Flags&FlagCommitted != 0 {
			return true
		}
		if rest := c.missing &^ m.Received; rest != c.missing && rest != 0 {
			c.missing = rest
			e.Counters.Retransmissions++
			c.peer.window.shrink(now, c)
			e.transmit(now, c, FlagRetry, false)
		}
		return false
	}
	units := m.Units()
	switch {
	case units == 0 || m.Flags&FlagZero == 0 && len(m.Payload) != int(m.Length):
		e.Counters.Malformed++
		return false
	case m.Flags&FlagZero != 0:
		clear(c.Into[m.Offset:][:m.Length])
	default:
		copy(c.Into[m.Offset:], m.Payload)
	}
	*c.Into.Seal() = m.Seal
	c.missing &^= units
	return c.missing == 0
}
