package sim

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/steward"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/serve"
)

// hoardGroups have more rows than a server has pages in reserve.
const hoardGroups = 20

// attachHoarder returns the writer of a second volume, whose groups are placed while every server has room.
func (s *scene) attachHoarder() *client {
	s.t.Helper()
	c := s.try(steward.Attachment{Name: "other", SizeBytes: 1 << 30, K: s.k, M: s.m})
	s.fillGroups(c, hoardGroups, 100)
	return c
}

func (s *scene) expectSecondRow(c *client, value uint64) {
	s.t.Helper()
	got := make([]byte, s.rowBytes())
	s.must(s.io(c, lane.KindRead, s.rowBytes(), got))
	if !slices.Equal(got, s.row(value)) {
		s.t.Fatal("wrong bytes")
	}
}

// useUpReserve takes a server's capacity away, and has a hoarder write new rows until it refuses even those that may use its reserve.
func (s *scene) useUpReserve(full *server, c *client) {
	s.t.Helper()
	full.engine.SetCapacity(serve.Capacity{Bytes: 1})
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
		other := s.attachHoarder()
		absent := s.serverOf(c, 0, column)
		absent.unplugged++
		s.must(s.io(c, lane.KindWrite, s.rowBytes(), s.row(2)))
		c.crash()
		absent.unplugged--
		s.runFor(time.Second)
		s.useUpReserve(absent, other)

		c = s.try(steward.Attachment{})
		s.must(c.err)
		s.expectSecondRow(c, 2)
		s.runFor(10 * time.Second)
		if s.whole(&writer{client: c}) {
			t.Fatalf("column %d: the full server took the row", column)
		}
		absent.engine.SetCapacity(serve.Capacity{Bytes: absent.capacityBytes})
		s.awaitWhole(c)
	}
}

func TestARepairGoesAheadAlthoughAServerThatMissedTheRowIsFull(t *testing.T) {
	s := newScene(t, 1, 2, 2, unzoned(4)...)
	c := s.create()
	s.fillGroups(c, 1, 1)
	other := s.attachHoarder()
	absent, written, parity := s.serverOf(c, 0, 0), s.serverOf(c, 0, 1), s.serverOf(c, 0, 3)
	absent.unplugged++
	s.must(s.io(c, lane.KindWrite, s.rowBytes(), s.row(2)))
	s.cuts[[2]*host{c.host, parity.host}]++
	before := written.engine.Describe().WritesUser
	c.submit(lane.KindWrite, s.rowBytes(), s.rowBytes(), s.row(3), func(error) {})
	s.await("the data to land", time.Second, func() bool { return written.engine.Describe().WritesUser > before })
	s.runFor(time.Millisecond)
	c.crash()
	absent.unplugged--
	s.runFor(time.Second)
	s.useUpReserve(absent, other)

	c = s.try(steward.Attachment{})
	s.must(c.err)
	s.expectSecondRow(c, 3)
}

func TestReadsOfTornRowsOutlastAnOutageInABusyLane(t *testing.T) {
	const rows, busyGroup = 4, 2 // in the same lane as group 0
	s := newScene(t, 1, 2, 1, unzoned(3)...)
	c := s.create()
	s.fillGroups(c, busyGroup+1, 1)
	missing, parity := s.serverOf(c, 0, 0), s.serverOf(c, 0, 2)
	missing.unplugged++
	s.must(s.io(c, lane.KindWrite, 0, slices.Repeat(s.row(2), rows)))
	c.crash()
	missing.unplugged--
	unanswered := map[uint32]bool{0: true, busyGroup: true}
	s.tap = func(frame []byte) bool {
		var m wire.Message
		return m.Parse(frame) == nil && m.Op == wire.OpRead && unanswered[m.Group]
	}
	parity.unplugged++ // or the attach would wait for the repairs
	c = s.try(steward.Attachment{})
	s.must(c.err)
	parity.unplugged--
	s.await("the server", 10*time.Second, func() bool { return upMembers(c) == 3 })

	left := rows
	for row := range int64(rows) {
		page := make([]byte, wire.PageBytes)
		c.submit(lane.KindRead, row*s.rowBytes(), wire.PageBytes, page, func(err error) {
			left--
			if err != nil || !slices.Equal(page, s.row(2)[:wire.PageBytes]) {
				t.Errorf("row %d is wrong, or gives %v", row, err)
			}
		})
	}
	s.runFor(time.Millisecond)
	parity.unplugged++
	unanswered[0] = false
	s.runFor(time.Second) // the repairs give up, and other reads take their ops
	for page := range int64(64) {
		c.submit(lane.KindRead, busyGroup*s.groupBytes()+page*wire.PageBytes, wire.PageBytes, make([]byte, wire.PageBytes), func(error) {})
	}
	s.runFor(time.Millisecond)
	parity.unplugged--
	s.await("the server's return", 10*time.Second, func() bool { return upMembers(c) == 3 })
	s.runFor(time.Millisecond)
	s.tap = nil
	s.await("the reads", 10*time.Second, func() bool { return left == 0 })
}

func TestAWholeRowReadsFromAKeptPageThatItsServerHasNoRoomFor(t *testing.T) {
	s := newScene(t, 1, 2, 1, unzoned(3)...)
	c := s.create()
	s.must(s.io(c, lane.KindWrite, s.rowBytes(), s.row(1)))
	other := s.attachHoarder()
	lost, full := s.serverOf(c, 0, 0), s.serverOf(c, 0, 1)
	s.useUpReserve(full, other)
	s.cuts[[2]*host{c.host, full.host}]++
	s.await("the absence", time.Second, func() bool { return upMembers(c) == 2 })
	s.must(s.io(c, lane.KindWrite, 0, s.row(2)))
	lost.crash()
	// A server that joins late reports the row, which the last writer had left unsettled there.
	var rows message.RowSet
	rows.Add(0)
	c.post(0, &lane.Request{Kind: lane.KindSuspect, Job: &lane.Job{Rows: rows}}, s.must)
	lost.start()
	lost.engine.SetCapacity(serve.Capacity{Bytes: 1}) // or columns would move there
	s.runFor(500 * time.Millisecond)
	got, done := make([]byte, s.rowBytes()), false
	c.submit(lane.KindRead, 0, s.rowBytes(), got, func(err error) {
		s.must(err)
		done = true
	})
	s.runFor(time.Millisecond)
	s.cuts[[2]*host{c.host, full.host}]--
	s.await("the read", time.Minute, func() bool { return done })
	if !slices.Equal(got, s.row(2)) {
		t.Fatal("wrong bytes")
	}
}
