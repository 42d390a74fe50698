package client

import (
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/layer"
	"github.com/memx/memx/internal/client/volmap"
)

// store is remote memory without a write buffer, as a layer needs it.
type store struct{ *remote }

func (s store) Label() volmap.Label { return s.label }

func (s store) Code() (k, m int) {
	code := s.Redundancy()
	return code.K, code.M
}

func (s store) Roomy() int         { return int(s.steward.Shared.Roomy.Load()) }
func (s store) UseReserve(on bool) { s.steward.Shared.UseReserve.Store(on) }

func (s store) Check() error {
	if s.isWriter() {
		return nil
	}
	return s.run(0, request{kind: lane.KindFlush}) // it waits for the lease
}

func (v *remote) isWriter() bool {
	shared := v.steward.Shared
	return shared.Failure.Load() == nil && v.plane.Now() < time.Duration(shared.LeaseUntil.Load())
}

// WriteAt also waits for the overflow file, since a log relies on the order of its writes.
func (s store) WriteAt(p []byte, offset int64) (int, error) {
	n, err := s.remote.WriteAt(p, offset)
	if err == nil {
		err = s.syncOverflow()
	}
	return n, err
}

func (s store) Discard(offset, length int64) error {
	if err := s.remote.Discard(offset, length); err != nil {
		return err
	}
	return s.syncOverflow()
}

func (s store) ReadPieces(pieces []layer.Piece) {
	if len(pieces) == 1 {
		_, pieces[0].Err = s.ReadAt(pieces[0].Data, pieces[0].Offset)
		return
	}
	s.running.RLock()
	defer s.running.RUnlock()
	driverOf := func(p *layer.Piece) *driver {
		return s.drivers[s.steward.LaneOf(uint32(p.Offset/s.steward.Shared.Map.GroupBytes()))]
	}
	var started *waiter // last first
	for i := range pieces {
		p := &pieces[i]
		if p.Err = s.Err(); s.released {
			continue
		}
		w := driverOf(p).takeWaiter()
		w.Kind, w.Offset, w.Length, w.Data, w.next, started = lane.KindRead, p.Offset, int64(len(p.Data)), p.Data, started, w
		driverOf(p).lane.Submit(&w.Request)
	}
	for _, d := range s.drivers {
		if started != nil && d.lane.Pending() {
			d.wake()
		}
	}
	for i := len(pieces) - 1; started != nil; i-- {
		w := started
		<-w.done
		pieces[i].Err, w.Data, started = w.Err, nil, w.next
		driverOf(&pieces[i]).returnWaiter(w)
	}
}
