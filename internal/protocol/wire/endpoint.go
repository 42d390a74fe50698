package wire

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

// Never is a deadline that does not come.
const Never = time.Duration(math.MaxInt64)

// Counters count an endpoint's traffic.
type Counters struct {
	Calls           uint64
	Retransmissions uint64
	Malformed       uint64
	Unauthenticated uint64
}

type peerKey struct {
	remote     MAC
	connection uint32
}

// Endpoint sends calls to servers and sends them again until they are
// answered. Calls are independent: a lost one delays no other. An Endpoint is
// not safe for concurrent use.
type Endpoint struct {
	Counters Counters
	Schedule Schedule

	outbox    *Outbox
	port      uint32
	queue     uint8
	peers     map[peerKey]*Peer
	waiting   []*Peer
	turns     int
	shuffle   rand.PCG
	sent      callList
	open      int
	window    window
	fresh     int           // calls in flight that are not yet overdue
	checkAt   time.Duration // no call is overdue before this
	roundTrip time.Duration
	late      []*Call
	message   Message
}

// NewEndpoint returns an endpoint whose replies come to the given port.
func NewEndpoint(outbox *Outbox, port uint32, queue uint8) *Endpoint {
	return &Endpoint{
		outbox: outbox, port: port, queue: queue, peers: map[peerKey]*Peer{}, checkAt: Never, late: make([]*Call, 0, 4*Contexts), waiting: make([]*Peer, 0, Contexts),
		window: sharedWindow(), shuffle: *rand.NewPCG(uint64(port), 0),
	}
}

// AddPeer starts to use a session. It replaces any peer of the same connection.
func (e *Endpoint) AddPeer(session Session) *Peer {
	p := &Peer{
		session: session, window: peerWindow(),
		sliceBytes: min(PageBytes, (session.MTU-HeaderBytes)/UnitBytes*UnitBytes),
	}
	// On a path with a smaller MTU than the interface's, a page takes more of the ring's slots.
	e.window.most = min(e.window.most, ringSlots(clientRingBytes, e.outbox.mtu)/((PageBytes-1)/p.sliceBytes+1))
	e.window.size = min(e.window.size, e.window.most)
	e.peers[peerKey{session.Remote, session.Connection}] = p
	return p
}

// RemovePeer cancels a peer's calls and forgets it.
func (e *Endpoint) RemovePeer(p *Peer) {
	for _, c := range &p.calls {
		if c != nil {
			e.Cancel(c)
		}
	}
	if key := (peerKey{p.session.Remote, p.session.Connection}); e.peers[key] == p {
		delete(e.peers, key)
	}
}

// Start queues a call. Transmit sends it when the windows allow.
func (e *Endpoint) Start(p *Peer, c *Call) {
	if c.Open() || p.calls[c.Context] != nil {
		panic("rmap: call or context already in use")
	}
	c.peer, c.state, c.tries, c.missing = p, callQueued, 0, AllUnits
	c.zero = c.Op == OpWrite && c.Flags&FlagDelta == 0 && IsZero(c.Send.Page()[:])
	p.calls[c.Context] = c
	p.queued.push(c)
	if !p.waiting {
		p.waiting, e.waiting = true, append(e.waiting, p)
	}
	e.open++
	e.Counters.Calls++
	c.number = e.Counters.Calls
}

// Cancel forgets a call, if it is open. The server may still carry it out.
func (e *Endpoint) Cancel(c *Call) {
	switch c.state {
	case callIdle:
		return
	case callQueued:
		c.peer.queued.remove(c)
	case callSent:
		e.sent.remove(c)
		c.peer.inFlight--
		if c.tries == 0 {
			e.fresh--
		}
	}
	c.peer.calls[c.Context], c.state = nil, callIdle
	e.open--
}

// Idle reports whether no call is open.
func (e *Endpoint) Idle() bool { return e.open == 0 }

// RoundTrip returns how long the last call took that needed no second try.
func (e *Endpoint) RoundTrip() time.Duration { return e.roundTrip }

// Expire sends overdue calls again and tells their handlers.
func (e *Endpoint) Expire(now time.Duration) {
	if now < e.checkAt {
		return
	}
	e.checkAt, e.late = Never, e.late[:0]
	for c := e.sent.head; c != nil; c = c.next {
		if c.deadline > now {
			e.checkAt = min(e.checkAt, c.deadline)
			continue
		}
		if c.tries == 0 {
			e.fresh--
			c.peer.overdue(now, c)
			if c.peer.heardAt > c.sentAt || c.missing != AllUnits { // a silent server is no sign of congestion
				e.window.shrink(now, c)
			}
		}
		c.tries++
		if c.tries > 100 {
			c.tries -= 2 // it must not wrap, and retryFlags goes by its parity
		}
		e.Counters.Retransmissions++
		e.transmit(now, c, c.retryFlags(), true)
		e.late = append(e.late, c)
	}
	for _, c := range e.late {
		if c.state == callSent {
			c.Handler.CallLate(now, c)
		}
	}
}

// Transmit sends the queued calls that the windows allow, flushes the outbox,
// and returns when Expire should next be called.
func (e *Endpoint) Transmit(now time.Duration) time.Duration {
	for progress := true; progress && e.fresh < e.window.size; {
		progress = false
		e.arrange()
		for _, p := range e.waiting {
			if e.fresh < e.window.size {
				e.turns++
			}
			for block := max(e.Schedule.BlockPages, 1); block > 0 && p.queued.head != nil && p.inFlight < p.window.size && e.fresh < e.window.size; block-- {
				e.launch(now, p.queued.head)
				progress = true
			}
		}
		e.waiting = slices.DeleteFunc(e.waiting, func(p *Peer) bool {
			p.waiting = p.queued.head != nil
			return !p.waiting
		})
	}
	if len(e.waiting) == 0 {
		e.turns = 0
	}
	e.outbox.Flush()
	if e.sent.head == nil {
		e.checkAt = Never
	}
	return e.checkAt
}

func (e *Endpoint) launch(now time.Duration, c *Call) {
	c.peer.queued.remove(c)
	e.sent.push(c)
	c.state, c.sentAt = callSent, now
	c.peer.inFlight++
	e.fresh++
	e.transmit(now, c, 0, false)
}

// Receive takes a frame from the link, and completes the calls that it answers.
func (e *Endpoint) Receive(now time.Duration, frame []byte) {
	m := &e.message
	err := m.Parse(frame)
	for more := err == nil; more; more, err = m.Next() {
		p := e.peers[peerKey{m.Source(), m.Connection}]
		if p == nil || m.Flags&FlagReply == 0 || !p.session.Signer.Verify(m) {
			e.Counters.Unauthenticated++
			return
		}
		c := p.calls[m.Context]
		if c != nil && c.state == callSent && c.Version == m.Version && c.Op == m.Op {
			p.heard(now, &m.Header)
			e.answer(now, c, m)
		}
	}
	if err != nil {
		e.Counters.Malformed++
	}
}

func (e *Endpoint) answer(now time.Duration, c *Call, m *Message) {
	switch {
	case !c.carriesPage():
		c.Reply = append(c.Reply[:0], m.Payload...)
	case m.Status == StatusOK && !e.takeSlice(now, c, m):
		return
	}
	p := c.peer
	if m.Flags&FlagRetry == 0 && !c.Unattended {
		e.roundTrip = now - c.sentAt
		p.measure(e.roundTrip)
	} else if p.smoothed != 0 {
		p.backoff = 0 // the retry overtook the first try: that was loss, not delay
	}
	if m.Flags&FlagBusy != 0 {
		p.window.shrink(now, c)
	} else if c.tries == 0 {
		p.window.grow()
		e.window.grow()
	}
	e.Cancel(c)
	c.Status = m.Status
	c.Handler.CallDone(now, c)
}
