package bpf

import (
	"testing"
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/table"
)

func TestABacklogOfWritesIsWorkedOffBetweenFrames(t *testing.T) {
	eachKernelPath(t, func(t *testing.T, datapath message.Datapath) {
		r, c := readyRig(t, datapath, 1500)
		pool := &r.kernel.Shared().Pool
		backlog := func() int { return int(pool.EventsAdded.Load() - pool.EventsTaken.Load()) }
		emptyPool := func() {
			for row := uint16(0); pool.SlotsAdded.Load()-pool.SlotsTaken.Load() > 1; row++ {
				c.write(0, row%wire.Rows, pattern(7))
			}
		}
		workOff := func() {
			for turns := 0; r.engine.Tick(r.now) <= r.now; turns++ {
				if turns > table.PoolEvents {
					t.Fatal("the engine never rests")
				}
			}
			r.tick(0)
		}
		emptyPool()
		r.now += 10 * time.Millisecond
		workOff() // the pool doubles
		emptyPool()

		r.now += message.AnnounceInterval
		before := backlog()
		if r.engine.Tick(r.now) > r.now || backlog() == 0 || backlog() == before {
			t.Fatalf("one turn left %d of %d events, or is not followed by another at once", backlog(), before)
		}
		workOff()
		if used := r.engine.Describe().UsedBytes; backlog() != 0 || used > 2*wire.PageBytes { // the first page may still be held for an undo
			t.Errorf("%d events are left, and equal pages take %d bytes", backlog(), used)
		}
	})
}
