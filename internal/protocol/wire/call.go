package wire

import "time"

// Handler learns what becomes of a call. It may start and cancel calls.
type Handler interface {
	// CallDone is called once, when the reply is complete.
	CallDone(now time.Duration, c *Call)
	// CallLate is called each time the call is overdue and sent again.
	CallLate(now time.Duration, c *Call)
}

// Call is one request and its reply. Its owner fills in the exported fields and
// leaves them, and the memory they point to, alone until it is done or cancelled.
type Call struct {
	Op      Op
	Flags   Flags // for OpWrite: FlagReturnOld, FlagDelta, FlagRepair
	Context uint8 // no two open calls to a peer may share one
	Version uint64
	Group   uint32
	Row     uint16

	Send *Cell // OpWrite: what to store
	Into *Cell // OpRead, and OpWrite with FlagReturnOld: where the reply goes

	Body  []byte // other operations: the request's payload
	PadTo int    // other operations: the least MTU that the request should need
	Reply []byte // other operations: the reply's payload, appended to Reply[:0]

	// MaxInterval caps the time between retransmissions. Zero means the default.
	MaxInterval time.Duration

	// Unattended says that the reply may lie unread, and so tells nothing of the round trip.
	Unattended bool

	Handler Handler
	Status  Status // set when the call is done

	peer       *Peer
	prev, next *Call
	number     uint64
	state      callState
	zero       bool   // Send's page is all zeros
	tries      uint8  // retransmissions after a timeout
	missing    uint32 // units of the page that have not been answered
	sentAt     time.Duration
	deadline   time.Duration
}

type callState uint8

const (
	callIdle callState = iota
	callQueued
	callSent
)

// Open reports whether the call was started and is neither done nor cancelled.
func (c *Call) Open() bool { return c.state != callIdle }

// Peer returns the server that the call was last started on.
func (c *Call) Peer() *Peer { return c.peer }

func (c *Call) carriesPage() bool { return c.Op == OpRead || c.Op == OpWrite }

// retryFlags has the retransmissions of a page take both of the server's paths in turn: its
// kernel's replies may be lost, or its process may get no time to run.
func (c *Call) retryFlags() Flags {
	if c.Op == OpProbe || c.carriesPage() && c.tries%2 == 0 {
		return FlagRetry
	}
	return FlagRetry | FlagUser
}

func (c *Call) returnsPage() bool {
	return c.Op == OpRead || c.Op == OpWrite && c.Flags&FlagReturnOld != 0
}

// callList is an intrusive queue, so that no call allocates.
type callList struct{ head, tail *Call }

func (l *callList) push(c *Call) {
	c.prev, c.next = l.tail, nil
	if l.tail == nil {
		l.head = c
	} else {
		l.tail.next = c
	}
	l.tail = c
}

func (l *callList) remove(c *Call) {
	if c.prev == nil {
		l.head = c.next
	} else {
		c.prev.next = c.next
	}
	if c.next == nil {
		l.tail = c.prev
	} else {
		c.next.prev = c.prev
	}
	c.prev, c.next = nil, nil
}
