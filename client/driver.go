package client

import (
	"fmt"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/plane"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/rmap"
)

// pollTime is how long a thread polls for a reply before it sleeps. Waking a
// thread costs 15 to 30 µs, more than a round trip on a good network.
const pollTime = 50 * time.Microsecond

// Beyond a round trip of slowTrip, a wake-up is small beside the wait, and polling only wastes a core.
const slowTrip = time.Millisecond

// driver runs a lane. A lone caller takes the turn itself, so that its request is
// sent and completed on its own thread. When there are several they all queue,
// which is fair, and a background goroutine serves them in batches. That
// goroutine also takes over whatever a caller leaves unfinished.
type driver struct {
	waiters
	lane       *lane.Lane
	link       wire.Link
	network    rmap.Network
	port       uint32
	clock      func() time.Duration
	keepMemory []byte

	callers       atomic.Int32
	volumeCallers *atomic.Int32
	turn          atomic.Bool  // somebody is running the lane
	sleeping      atomic.Bool  // and is in link.Wait
	alarm         atomic.Int64 // when the timer fires
	timer         *time.Timer
	kick          chan struct{}
	stopping      atomic.Bool
	stopped       chan struct{}

	// These belong to whoever has the turn.
	now      time.Duration
	deadline time.Duration
	receive  func(frame []byte)
}

func newDriver(network rmap.Network, port uint32, clock func() time.Duration, keepBytes int) (*driver, error) {
	// On the heap this would let as much garbage pile up, although it is seldom touched.
	keepMemory, err := unix.Mmap(-1, 0, keepBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("map memory for missed writes: %w", err)
	}
	link, err := network.Open(wire.Filter{Port: port})
	if err != nil {
		_ = unix.Munmap(keepMemory) // it is a mapping
		return nil, err
	}
	return &driver{link: link, network: network, port: port, clock: clock, keepMemory: keepMemory, kick: make(chan struct{}, 1), timer: time.NewTimer(0)}, nil
}

// start makes the lane, and starts the background goroutine.
func (d *driver) start(config lane.Config) *lane.Lane {
	config.Outbox, config.Port, config.Wake = wire.NewOutbox(d.network, d.link.Send), d.port, d.wake
	config.KeepMemory = d.keepMemory
	d.lane, d.stopped = lane.New(config), make(chan struct{})
	d.receive = func(frame []byte) { d.lane.Receive(d.now, frame) }
	go d.background()
	return d.lane
}

// wake has the lane run soon, by whoever has the turn or else in the background.
func (d *driver) wake() {
	if d.sleeping.Load() {
		d.link.Wake()
	} else if !d.turn.Load() {
		d.kickBackground()
	}
}

func (d *driver) kickBackground() {
	select {
	case d.kick <- struct{}{}:
	default:
	}
}

// step runs the lane if there is anything to do, and reports whether there was.
func (d *driver) step() bool {
	pending := d.lane.Pending()
	if pending {
		d.lane.Collect()
	}
	d.now = d.clock()
	if d.link.Receive(plane.BatchFrames, d.receive) == 0 && !pending && d.now < d.deadline {
		return false
	}
	d.deadline = d.lane.Step(d.now)
	return true
}

// run carries a request out.
func (d *driver) run(w *waiter) {
	alone := d.callers.Add(1) == 1
	d.volumeCallers.Add(1)
	d.lane.Submit(&w.Request)
	if alone && d.turn.CompareAndSwap(false, true) {
		d.runUntilDone(w)
		d.endTurn()
	} else {
		d.wake()
	}
	<-w.done
	d.callers.Add(-1)
	d.volumeCallers.Add(-1)
}

func (d *driver) runUntilDone(w *waiter) {
	for idleSince := time.Duration(0); len(w.done) == 0; {
		if d.step() {
			idleSince = 0
		} else if idleSince == 0 {
			idleSince = d.now
		} else if !d.lane.Listening() || d.pollingIsOver(idleSince) {
			return
		}
	}
}

func (d *driver) pollingIsOver(since time.Duration) bool {
	return d.now-since > pollTime || d.lane.RoundTrip() > slowTrip
}

// endTurn sees to it that the lane is run again when it needs to be.
func (d *driver) endTurn() {
	listening, deadline := d.lane.Listening(), d.deadline
	if deadline < time.Duration(d.alarm.Load()) {
		d.alarm.Store(int64(deadline))
		d.timer.Reset(deadline - d.now)
	}
	// The timer may have fired during the turn, and found it taken.
	if d.turn.Store(false); listening || d.lane.Pending() || deadline < time.Duration(d.alarm.Load()) {
		d.kickBackground()
	}
}

func (d *driver) background() {
	defer close(d.stopped)
	for !d.stopping.Load() {
		select {
		case <-d.kick:
		case <-d.timer.C:
			d.alarm.Store(int64(wire.Never))
		}
		if d.turn.CompareAndSwap(false, true) {
			d.runUntilIdle()
			d.endTurn()
		}
	}
}

func (d *driver) runUntilIdle() {
	for activeAt := d.clock(); !d.stopping.Load(); {
		completed := d.lane.Completed()
		switch {
		case d.step():
			if d.lane.Completed() != completed {
				runtime.Gosched() // their callers may be waiting for this thread
			}
			activeAt = d.clock()
		case !d.lane.Listening():
			// While the volume has callers, one of them is likely to come here next.
			if d.volumeCallers.Load() < 2 || d.now-activeAt > pollTime {
				return
			}
			runtime.Gosched()
		case d.pollingIsOver(activeAt):
			d.sleeping.Store(true)
			if !d.lane.Pending() && !d.stopping.Load() && d.link.Wait(d.deadline-d.now) != nil {
				time.Sleep(time.Millisecond) // the system is short of something; polling still works
			}
			d.sleeping.Store(false)
		}
	}
}

// close stops the lane. No request may be under way.
func (d *driver) close() {
	if d.stopped != nil {
		d.stopping.Store(true)
		d.link.Wake()
		d.kickBackground()
		<-d.stopped
	}
	d.timer.Stop()
	_ = d.link.Close()            // nothing is left to lose
	_ = unix.Munmap(d.keepMemory) // it is a mapping
}
