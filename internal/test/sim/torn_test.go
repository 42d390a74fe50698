package sim

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/steward"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/serve"
)

// hoardGroups have more rows than a server has pages in reserve.
const hoardGroups = 20

// useUpReserve writes new rows until a server refuses even those that may use its reserve.
func (s *scene) useUpReserve(c *client) {
	s.t.Helper()
	var err error
	for row := int64(0); row < hoardGroups*wire.Rows && err == nil; row++ {
		done := false
		write := &lane.Request{Kind: lane.KindWrite, Offset: row * s.rowBytes(), Length: s.rowBytes(), Data: s.row(1000 + uint64(row)), Reserve: true}
		c.post(c.volume.LaneOf(uint32(row/wire.Rows)), write, func(result error) { err, done = result, true })
		s.await("a write", time.Minute, func() bool { return done })
	}
	if !errors.Is(err, lane.ErrFull) {
		s.t.Fatalf("using up the reserve gave %v", err)
	}
}

// The servers list a row as torn whenever its last write was not settled, also if that write was complete.
func TestAWholeRowReadsAlthoughTheServerThatMissedItIsFull(t *testing.T) {
	for column := range 3 {
		s := newScene(t, 1, 2, 1, unzoned(3)...)
		c := s.create()
		s.fillGroups(c, 1, 1)
		other := s.try(steward.Attachment{Name: "other", SizeBytes: 1 << 30, K: 2, M: 1})
		s.fillGroups(other, hoardGroups, 100)
		absent := s.serverOf(c, 0, column)
		absent.unplugged++
		s.must(s.io(c, lane.KindWrite, s.rowBytes(), s.row(2)))
		c.crash()
		absent.unplugged--
		s.runFor(time.Second)
		absent.engine.SetCapacity(serve.Capacity{Bytes: 1})
		s.useUpReserve(other)

		c = s.try(steward.Attachment{})
		s.must(c.err)
		got := make([]byte, s.rowBytes())
		s.must(s.io(c, lane.KindRead, s.rowBytes(), got))
		if !slices.Equal(got, s.row(2)) {
			t.Fatalf("column %d: wrong bytes", column)
		}
		s.runFor(10 * time.Second)
		if s.whole(&writer{client: c}) {
			t.Fatalf("column %d: the full server took the row", column)
		}
		absent.engine.SetCapacity(serve.Capacity{Bytes: absent.capacityBytes})
		s.awaitWhole(c)
	}
}
