package bpf

import (
	"testing"
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/table"
)

func (r *rig) backlog() int {
	pool := &r.kernel.Shared().Pool
	return int(pool.EventsAdded.Load() - pool.EventsTaken.Load())
}

// workOff runs the engine's turns until it has nothing to do at once.
func (r *rig) workOff() {
	r.t.Helper()
	for turns := 0; r.engine.Tick(r.now) <= r.now; turns++ {
		if turns > table.PoolEvents {
			r.t.Fatal("the engine never rests")
		}
	}
	r.tick(0)
}

// buildBacklog has the kernel store more pages than a few turns take in. It leaves the kernel some slots.
func (r *rig) buildBacklog(c *client) {
	pool := &r.kernel.Shared().Pool
	for range 3 { // the pool doubles each time
		r.now += 10 * time.Millisecond
		r.workOff()
		for row := uint16(0); pool.SlotsAdded.Load()-pool.SlotsTaken.Load() > 4; row++ {
			c.write(0, row%wire.Rows, pattern(7))
		}
	}
}

func TestABacklogOfWritesIsWorkedOffBetweenFrames(t *testing.T) {
	eachKernelPath(t, func(t *testing.T, datapath message.Datapath) {
		r, c := readyRig(t, datapath, 1500)
		r.buildBacklog(c)
		r.now += message.AnnounceInterval
		before := r.backlog()
		if r.engine.Tick(r.now) > r.now || r.backlog() == 0 || r.backlog() == before {
			t.Fatalf("one turn left %d of %d events, or is not followed by another at once", r.backlog(), before)
		}
		r.workOff()
		// The first page may still be held for an undo.
		if used := r.engine.Describe().UsedBytes; r.backlog() != 0 || used > 2*wire.PageBytes {
			t.Errorf("%d events are left, and equal pages take %d bytes", r.backlog(), used)
		}
	})
}

func TestAFreedColumnsMemoryOutlastsTheEventsThatNameIt(t *testing.T) {
	r, c := readyRig(t, message.DatapathTC, 1500)
	const last = table.SlabRecords + 10
	for group := uint32(1); group <= last; group++ {
		c.control(wire.OpCreate, group, message.Append(nil, message.Create{}))
	}
	for group := uint32(last - 60); group < last; group++ { // one column is left in the second slab
		c.control(wire.OpDrop, group, nil)
	}
	r.buildBacklog(c)
	c.write(last, 0, pattern(9))
	c.control(wire.OpDrop, last, nil)
	held := r.engine.Usage().HeldBytes
	for range 2 {
		r.now += message.AnnounceInterval
		r.workOff()
	}
	if r.engine.Usage().HeldBytes >= held {
		t.Error("the slab of records is never freed")
	}
}
