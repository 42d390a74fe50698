// Package lane is a client's data path. A volume's groups are dealt out among
// its lanes, and each lane has its own link, windows, buffers and row locks, so
// lanes run side by side without a common lock.
//
// A lane cuts requests into ops, each of which works on one row of a group: K
// data cells and M parity cells on K+M servers. It reads no clock and does no
// I/O, so that it also runs under simulation.
package lane

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// pauseSign is how late a Step must be to show that the process was stopped.
const pauseSign = time.Second

// Config says how to run a lane.
type Config struct {
	Shared *Shared
	Outbox *wire.Outbox
	Port   uint32
	Queue  uint8
	// BufferBytes is the size of the write buffer; 0 is none.
	BufferBytes int64
	// KeepMemory is for the cells that servers have missed. It is touched only as it is needed.
	KeepMemory []byte
	// Ops, unless 0, limits the rows that may be under way, to at least 4. A wide code has fewer anyway.
	Ops int
	// ReadAheadBytes is how far a run of reads is followed in advance; 0 is not at all.
	ReadAheadBytes int64
	Schedule       wire.Schedule
	// Timeout is how long a user's request may take; 0 is for ever.
	Timeout time.Duration
	// Retransmits, unless nil, is added to.
	Retransmits *atomic.Uint64
	// Wake has somebody call Collect and Step soon.
	Wake func()
}

// Lane serves some of a volume's groups. Submit, Post, Notify, Pending and
// Floor may be called at any time; of the other methods one runs at a time.
type Lane struct {
	shared   *Shared
	code     *erasure.Code
	sealer   erasure.Sealer
	config   Config
	endpoint *wire.Endpoint
	now      time.Duration
	stepAt   time.Duration // the deadline that Step last returned

	inboxLock sync.Mutex
	inbox     requestQueue
	pending   atomic.Bool
	notified  atomic.Bool

	arrived   requestQueue
	ready     requestQueue // to be cut into ops, in order
	parked    requestQueue // to be tried again when something changes
	jobs      requestQueue
	flushes   requestQueue
	ages      ageList
	changed   bool
	completed uint64

	members  *[]Member
	peers    []*wire.Peer
	sessions []*wire.Session
	probedAt time.Duration
	barrier  uint64 // the record that must be committed before a write is acknowledged

	ops      []op
	free     []*op
	runnable []*op
	writing  int  // ops that are not plain reads
	stuck    int  // those of them in unavailable groups, at the last change
	opWanted bool // a read waits for one to repair its row with
	locks    [lockBuckets]*op
	scratch  *wire.Cell

	gates    map[uint32]*gate
	suspects map[message.Position]suspicion
	buffer   buffer
	ahead    readAhead

	kept           keptCells
	keptCheckedFor *[]Member     // the view of the members in which no dead one had cells kept
	turnAt         time.Duration // the earliest turn of an op that waits for one
}

// New returns an idle lane.
func New(config Config) *Lane {
	l := &Lane{
		shared: config.Shared, code: config.Shared.Map.Code, sealer: config.Shared.NewSealer(), config: config,
		endpoint: wire.NewEndpoint(config.Outbox, config.Port, config.Queue),
		members:  &[]Member{}, scratch: new(wire.Cell),
		gates: map[uint32]*gate{}, suspects: map[message.Position]suspicion{},
	}
	l.endpoint.Schedule = config.Schedule
	l.makeOps()
	l.buffer.init(int(config.BufferBytes/wire.PageBytes), l.code.K)
	l.kept.init(config.KeepMemory, &l.shared.KeptCells)
	l.turnAt = wire.Never
	l.notified.Store(true)
	return l
}

// Submit hands the lane a request. The caller sees to it that the lane is run.
func (l *Lane) Submit(r *Request) {
	l.inboxLock.Lock()
	l.inbox.push(r)
	l.pending.Store(true)
	l.inboxLock.Unlock()
}

// Post hands the lane a request and wakes it.
func (l *Lane) Post(r *Request) {
	l.Submit(r)
	l.config.Wake()
}

// Notify says that something in Shared has changed.
func (l *Lane) Notify() {
	l.notified.Store(true)
	l.config.Wake()
}

// Pending reports whether there is anything for Collect and Step to take in.
func (l *Lane) Pending() bool { return l.pending.Load() || l.notified.Load() }

// Listening reports whether anything waits for frames. Read-ahead does not: its
// replies can lie until the next request, or the next deadline.
func (l *Lane) Listening() bool {
	return !l.endpoint.Idle() && len(l.free)+l.ahead.unclaimed < len(l.ops)
}

// Completed returns the number of requests that have been handed back.
func (l *Lane) Completed() uint64 { return l.completed }

// RoundTrip returns how long a recent request to a server took.
func (l *Lane) RoundTrip() time.Duration { return l.endpoint.RoundTrip() }

// Collect takes in the submitted requests. The time for the next Step must be
// read after it, so that no request is served under a lease that had run out
// before the request was made.
func (l *Lane) Collect() {
	if l.pending.Load() {
		l.inboxLock.Lock()
		l.inbox.moveTo(&l.arrived)
		l.pending.Store(false)
		l.inboxLock.Unlock()
	}
}

// Receive takes a frame from the lane's link. Step must follow.
func (l *Lane) Receive(now time.Duration, frame []byte) {
	l.now = now
	l.endpoint.Receive(now, frame)
}

// Step does all that can be done now, and returns when it is next needed.
func (l *Lane) Step(now time.Duration) time.Duration {
	l.now = now
	if l.notified.Load() && l.notified.Swap(false) {
		l.changed = true
	}
	if failure := l.shared.Failure.Load(); failure != nil {
		l.failAll(*failure)
		return wire.Never
	}
	l.syncMembers()
	for r := l.arrived.head; r != nil; r = l.arrived.head {
		l.arrived.remove(r)
		l.admit(r)
	}
	l.endpoint.Expire(now)
	l.expireRequests()
	l.wakeTurns()
	for again := true; again; again = l.changed || len(l.runnable) > 0 {
		l.reconsider()
		l.runOps()
		l.dispatch()
	}
	deadline := min(l.endpoint.Transmit(now), l.bufferDeadline(), l.turnAt)
	if r := l.ages.oldest; r != nil {
		deadline = min(deadline, r.deadline)
	}
	if resent := &l.endpoint.Counters.Retransmissions; *resent != 0 && l.config.Retransmits != nil {
		l.config.Retransmits.Add(*resent)
		*resent = 0
	}
	l.stepAt = deadline
	return deadline
}

// reconsider gives everything that waits another try, after a change.
func (l *Lane) reconsider() {
	if !l.changed {
		return
	}
	l.changed = false
	l.opWanted = false
	l.ready.moveTo(&l.parked)
	l.parked.moveTo(&l.ready)
	l.stuck = 0
	for i := range l.ops {
		o := &l.ops[i]
		if o.unclaimed() {
			l.finish(o, nil)
		}
		if o.phase > phaseQueued {
			l.schedule(o)
		}
		if o.phase == phaseFree {
			continue
		}
		if l.stalled(l.healthOf(&o.span)) {
			if o.task != taskRead {
				l.stuck++
			}
			l.releaseJobs(o)
		}
	}
}

func (l *Lane) admit(r *Request) {
	r.Err, r.carved, r.ops = nil, 0, 0
	if r.Kind == kindStored {
		r.op.atDisk, r.op.backFromDisk = false, true
		l.schedule(r.op)
		return
	} else if r.Kind > KindFlush {
		l.admitJob(r)
		return
	}
	r.deadline = wire.Never
	if l.config.Timeout > 0 {
		r.deadline = l.now + l.config.Timeout
	}
	l.ages.push(r)
	if l.now-time.Duration(l.shared.BusyAt.Load()) > time.Millisecond {
		l.shared.BusyAt.Store(int64(l.now))
	}
	l.ready.push(r)
	if r.Kind == KindRead && l.config.ReadAheadBytes > 0 {
		l.ahead.observe(r)
	}
}

// complete hands a request back. No op may refer to it any more.
func (l *Lane) complete(r *Request, err error) {
	if r.queue != nil {
		r.queue.remove(r)
	}
	if r.Kind <= KindFlush {
		l.ages.remove(r)
	}
	r.Err = err
	l.completed++
	r.Done(r)
}

// abort fails a request now. Its ops that may have written go on without it,
// since a row must not be left torn.
func (l *Lane) abort(r *Request, err error) {
	for i := range l.ops {
		if o := &l.ops[i]; o.request == r {
			if o.ahead != 0 {
				l.ahead.unclaimed++
			}
			if o.request, o.copied = nil, true; !o.mustGoOn() {
				l.finish(o, err)
			}
		}
	}
	l.complete(r, err)
}

// expireRequests fails the requests that have waited too long. Time in which the
// process did not run is not held against them.
func (l *Lane) expireRequests() {
	if l.now-l.stepAt > pauseSign {
		for r := l.ages.oldest; r != nil && l.config.Timeout > 0; r = r.newer {
			r.deadline = l.now + l.config.Timeout
		}
	}
	for r := l.ages.oldest; r != nil && r.deadline <= l.now; r = l.ages.oldest {
		l.abort(r, ErrTimeout)
	}
}

// failAll ends every request. The ops stay where they are, so that Floor goes on
// covering the rows that they may have torn.
func (l *Lane) failAll(err error) {
	for i := range l.ops {
		o := &l.ops[i]
		l.cancelCalls(o)
		if r := o.request; r != nil {
			o.request = nil
			if r.ops--; r.ops == 0 {
				l.complete(r, err)
			}
		}
	}
	for r := l.ages.oldest; r != nil; r = l.ages.oldest {
		l.complete(r, err)
	}
	for r := l.arrived.head; r != nil; r = l.arrived.head {
		l.arrived.remove(r)
		r.Err = err
		r.Done(r)
	}
}

// Floor returns the lowest version that a request under way may have, or limit if that is lower.
func (l *Lane) Floor(limit uint64) uint64 {
	for i := range l.ops {
		if floor := l.ops[i].floor.Load(); floor != 0 {
			limit = min(limit, floor)
		}
	}
	return limit
}
