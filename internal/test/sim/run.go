package sim

import (
	"errors"
	"fmt"
	"io"
	"runtime/debug"
	"slices"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/steward"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	volumeName  = "v"
	roomyBytes  = 4 << 20
	faultRounds = 12
	// superviseInterval is how often the run looks after its writer and its books.
	superviseInterval = 250 * time.Millisecond
)

// Result counts what happened in a run. Equal seeds give equal results.
type Result struct {
	Requests, Errors, ServerFaults, Attaches int
	Restarts, Reloads, Rollbacks, Repairs    int
	Drains, Caretakers, Spills               int
	// LossesBesideAbsences counts the times that M servers were lost while another was absent.
	LossesBesideAbsences int
	Overwhelmed          bool
	Frames               uint64
	Duration             time.Duration
}

// run is one volume's life under faults.
type run struct {
	*world
	k, m, groups int
	sizeBytes    int64
	// I/O keeps to a few rows of each group, so that it collides.
	usedRows int64
	// In a strict run no fault excuses an error.
	strict bool
	key    *[32]byte // nil unless the volume is encrypted
	// tight servers fill up. A savage run has more faults than the code tolerates,
	// and a destructive one has faults that destroy data.
	tight, savage, destructive bool
	// In an elastic run, servers shrink, join and are drained.
	elastic, draining, calming bool
	// In a maintained run, servers are also restarted and reloaded.
	maintained bool
	checking   bool  // a server is looking after its detached volumes
	disk       *disk // nil without an overflow file
	helpers    []*client
	// detachedUntil keeps writers away for a while, so that caretakers get a turn.
	detachedUntil time.Duration

	servers     []*server
	writers     []*writer
	attempts    int
	attachErr   error
	impaired    []*impairment
	allImpaired []*impairment
	wholeSince  time.Duration
	// overwhelmed is set once data may have been lost for good.
	overwhelmed bool
	quiet       bool

	history history
	values  uint64
	result  Result
	failure error
}

// Run simulates one seed. It writes what happens to trace, which may be nil.
func Run(seed uint64, trace io.Writer) (result Result, err error) {
	r := newRun(seed, trace)
	defer r.stop()
	defer catch(&err)
	if r.build(); r.failure == nil {
		r.storm()
	}
	if r.failure == nil {
		r.fail(r.calm())
	}
	r.result.Frames, r.result.Duration, r.result.Overwhelmed = r.frames, r.now, r.overwhelmed
	if len(r.history.tenures) > 0 {
		r.failure = errors.Join(r.history.check(), r.failure)
	}
	return r.result, r.failure
}

func newRun(seed uint64, trace io.Writer) *run {
	r := &run{world: newWorld(seed, trace), history: history{registers: map[int64][]*access{}}, wholeSince: forever, usedRows: 3}
	if seed%4 == 0 {
		r.key = &[32]byte{1}
	}
	return r
}

func catch(err *error) {
	if panicked := recover(); panicked != nil {
		*err = fmt.Errorf("panic: %v\n%s", panicked, debug.Stack())
	}
}

func (r *run) fail(err error) {
	if r.failure == nil && err != nil {
		r.note("FAILED: %v", err)
		r.failure = err
	}
}

func (r *run) stop() {
	for _, w := range r.writers {
		w.crash()
	}
	for _, c := range r.helpers {
		c.crash()
	}
	for _, s := range r.servers {
		s.crash()
	}
}

// build chooses the run's shape, starts the servers, and creates the volume.
func (r *run) build() {
	code := oneOf(r.world, [2]int{1, 0}, [2]int{2, 0}, [2]int{1, 1}, [2]int{1, 1}, [2]int{1, 2}, [2]int{2, 1},
		[2]int{2, 1}, [2]int{4, 1}, [2]int{4, 1}, [2]int{2, 2}, [2]int{4, 2}, [2]int{3, 3})
	r.k, r.m, r.groups = code[0], code[1], 1+r.random.IntN(4)
	r.sizeBytes, r.mtu = int64(r.groups)*r.groupBytes(), oneOf(r.world, 1500, 1500, wire.MinMTU, wire.MaxMTU)
	r.tight, r.savage = r.chance(0.2), r.chance(0.3)
	if r.elastic = r.chance(0.4); (r.elastic || r.tight) && r.chance(0.5) {
		r.disk = &disk{}
	}
	r.destructive = !r.savage || r.chance(0.5)
	r.faults = linkFaults{
		loss: oneOf(r.world, 0, 0.01, 0.05), duplication: oneOf(r.world, 0, 0.02, 0.2), corruption: oneOf(r.world, 0, 0.02),
		straggling: oneOf(r.world, 0, 0.005, 0.03), jitter: oneOf(r.world, 5*time.Microsecond, 100*time.Microsecond, time.Millisecond),
	}
	r.note("%d+%d, %d groups, MTU %d, tight %v, savage %v, destructive %v, %+v", r.k, r.m, r.groups, r.mtu, r.tight, r.savage, r.destructive, r.faults)
	r.maintained = r.chance(0.5)
	r.note("elastic %v, overflow %v, maintained %v", r.elastic, r.disk != nil, r.maintained)
	for range r.k + r.m + r.random.IntN(4) {
		capacityBytes := int64(roomyBytes)
		if r.tight {
			capacityBytes = int64(5+r.random.IntN(5*r.groups)) * wire.PageBytes
		}
		r.addServer(capacityBytes)
	}
	r.attach(false)
	if r.runUntil(time.Minute, func() bool { return r.writers[0].volume != nil || r.writers[0].err != nil }); r.writer() == nil {
		r.fail(fmt.Errorf("the volume was not created: %w", r.writers[0].err))
	}
	r.supervise()
}

func (r *run) addServer(capacityBytes int64) {
	s := &server{
		host: r.newHost(fmt.Sprint("s", len(r.servers))), zone: oneOf(r.world, "", "a", "b"),
		capacityBytes: capacityBytes, clientTTL: time.Hour, spilled: map[uint64][]byte{},
	}
	if r.tight && !r.calming && r.chance(0.2) {
		s.quotaBytes = oneOf[int64](r.world, 1, 2) << 20
	}
	r.servers = append(r.servers, s)
	s.start()
}

// writer returns the client that attached last, if it is still attached.
func (r *run) writer() *writer {
	for _, w := range r.writers {
		if w.writing() && w.tenure == r.history.tenures[len(r.history.tenures)-1] {
			return w
		}
	}
	return nil
}

// attach starts a client. Force is given only where an operator could know that
// it is safe: every server that is missing has lost its memory.
func (r *run) attach(takeover bool) {
	r.attempts++
	w := &writer{client: r.newClient(fmt.Sprint("c", r.attempts)), startedAt: r.now, settledAt: forever}
	w.target, r.writers = w.client, append(r.writers, w)
	a := steward.Attachment{Name: volumeName, Key: r.key, Takeover: takeover, Queues: 1 + r.random.IntN(2)}
	if r.attempts == 1 {
		a.SizeBytes, a.K, a.M = r.sizeBytes, r.k, r.m
	}
	config := lane.Config{BufferBytes: oneOf[int64](r.world, 0, 0, 3, 32) * wire.PageBytes, Timeout: 2 * time.Minute}
	config.Ops, config.ReadAheadBytes = oneOf(r.world, 4, 8, 16), oneOf[int64](r.world, 0, 8)*wire.PageBytes
	config.Schedule = wire.Schedule{Order: oneOf(r.world, wire.OrderOffset, wire.OrderRandom, wire.OrderRotate), BlockPages: r.random.IntN(3)}
	if r.savage && !r.quiet {
		config.Timeout = oneOf(r.world, 300*time.Millisecond, 3*time.Second, time.Minute)
	}
	a.Force = r.quiet && !r.overwhelmed && errors.Is(r.attachErr, steward.ErrNoQuorum) &&
		slices.ContainsFunc(r.impaired, func(i *impairment) bool { return i.crashed })
	if r.disk != nil {
		var err error
		a.Overflow.Disk, err = r.disk.open(w.client)
		a.Overflow.WhenSlow = a.Overflow.Disk != nil && !r.calming && r.chance(0.3)
		r.fail(err)
	}
	w.attach(a, config, func() {
		w.tenure = &tenure{name: w.name, buffered: w.buffered, startedAt: w.startedAt, attachedAt: r.now}
		w.settledAt, w.serving = r.now, true
		for _, earlier := range r.writers {
			if earlier != w {
				r.orphanAbsent(earlier)
			}
		}
		r.history.tenures = append(r.history.tenures, w.tenure)
		r.result.Attaches++
		if r.attachErr, r.wholeSince = nil, forever; !r.quiet {
			r.burst(w, 20)
		}
	})
}

func (r *run) endWriter(w *writer) {
	w.crash()
	r.orphanAbsent(w)
	for _, a := range w.open {
		a.done = r.now
	}
	w.open = nil
}

// leave detaches a writer in good order.
func (r *run) leave(w *writer) {
	if w.leaving = true; w.busy > 0 && w.writing() {
		r.after(time.Millisecond+r.upTo(100*time.Millisecond), func() { r.leave(w) })
		return
	}
	r.after(time.Microsecond, func() {
		r.flush(w, func(error) {
			w.steward.Go(func() {
				w.err = steward.ErrDetached
				_ = w.volume.Detach() // it may be cut off
				if r.elastic && !r.calming {
					r.detachedUntil = r.now + r.faultTime()
					r.reshape()
				}
				if r.maintained && !r.calming {
					r.stayDetached()
				}
				r.after(0, func() { r.endWriter(w) })
			})
		})
	})
}

// supervise clears failed clients away, and starts one or two when there is no writer.
func (r *run) supervise() {
	attaching := false
	for _, w := range r.writers {
		if w.err != nil && !w.gone && !errors.Is(w.err, steward.ErrDetached) && w.busy == 0 {
			if w.volume == nil {
				r.attachErr, w.settledAt = w.err, r.now
			} else {
				r.judge(w, "the volume", -1, 0, w.err)
			}
			r.endWriter(w)
		}
		attaching = attaching || !w.gone && w.volume == nil
	}
	if w := r.writer(); w == nil && !attaching && r.groups > 0 && r.now >= r.detachedUntil {
		if r.attach(false); !r.quiet && r.chance(0.2) {
			r.attach(false)
		}
	} else if w != nil && !r.quiet && r.chance(0.3) {
		r.burst(w, 2)
		r.result.Spills = max(r.result.Spills, spilled(w.client))
	}
	if r.maintained && !r.calming && r.now < r.detachedUntil {
		r.checkVolumes()
	}
	r.recover()
	r.after(superviseInterval, r.supervise)
}

// storm injects faults, most of them into a burst of I/O.
func (r *run) storm() {
	for range faultRounds {
		for _, w := range r.writers {
			if w.writing() {
				r.burst(w, 25)
			}
		}
		r.runFor(r.upTo(oneOf(r.world, 300*time.Microsecond, 3*time.Millisecond)))
		if r.elastic {
			r.reshape()
			r.runFor(r.upTo(oneOf(r.world, 300*time.Microsecond, 30*time.Millisecond, 300*time.Millisecond)))
		}
		if r.maintained && r.chance(0.4) {
			r.maintain()
			r.runFor(r.upTo(oneOf(r.world, 300*time.Microsecond, 30*time.Millisecond, 3*time.Second)))
		}
		r.inject()
		if r.runFor(r.upTo(oneOf(r.world, time.Millisecond, 300*time.Millisecond, 3*time.Second, 8*time.Second))); r.failure != nil {
			return
		}
	}
}

func (r *run) idle() bool {
	return !slices.ContainsFunc(r.writers, func(w *writer) bool { return !w.gone && w.busy > 0 })
}
