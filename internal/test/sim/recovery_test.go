package sim

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/steward"
	"github.com/memx/memx/internal/protocol/wire"
)

// serverOf returns the server that holds a column.
func (s *scene) serverOf(c *client, group uint32, column int) *server {
	member := c.volume.Shared.Map.Group(group).Column(column).Member()
	return s.servers[(*c.volume.Shared.Members.Load())[member].Session.Remote[5]]
}

func TestAFencedWriterCannotDeleteItsSuccessorsVolume(t *testing.T) {
	s := newScene(t, 1, 1, 1, unzoned(3)...)
	old := s.create()
	old.unplugged++
	c := s.try(steward.Attachment{Takeover: true})
	s.must(c.err)
	s.fillGroups(c, 3, 1)
	s.detach(c)
	old.unplugged--
	var err error
	if old.do(time.Minute, func() { err = old.volume.Delete() }); !errors.Is(err, lane.ErrFenced) {
		t.Fatal(err)
	}
	c = s.try(steward.Attachment{})
	s.must(c.err)
	s.expectGroups(c, 3, 1)
}

func TestADetachOrDeleteThatNobodyHeardSaysSo(t *testing.T) {
	for _, end := range []func(*steward.Volume) error{(*steward.Volume).Detach, (*steward.Volume).Delete} {
		s := newScene(t, 1, 1, 1, unzoned(2)...)
		c := s.create()
		c.unplugged++
		var err error
		if c.do(time.Minute, func() { err = end(c.volume) }); err == nil {
			t.Error("it reported success")
		}
	}
}

func TestAServerThatMissedTheDetachKeepsItsPart(t *testing.T) {
	s := newScene(t, 1, 2, 0, unzoned(2)...)
	c := s.create()
	s.fillGroups(c, 3, 1)
	s.servers[0].unplugged++
	s.detach(c)
	c.crash()
	s.runFor(30 * time.Second)
	s.servers[0].unplugged--
	s.runFor(5 * time.Minute)
	c = s.try(steward.Attachment{})
	s.must(c.err)
	s.expectGroups(c, 3, 1)
}

func TestACancelledAttachLeavesTheVolumeDetached(t *testing.T) {
	s := newScene(t, 1, 1, 1, unzoned(2)...)
	s.detach(s.create())
	c := s.try(steward.Attachment{})
	s.runFor(time.Second)
	c.do(time.Minute, c.steward.CancelAttach)
	c.crash()
	s.runFor(5 * time.Minute)
	s.must(s.try(steward.Attachment{}).err)
}

// inheritTornRow has a writer crash between a row's first page and its parity, and unplugs
// the server of the second page. It returns the next writer, and that server.
func (s *scene) inheritTornRow() (*client, *server) {
	s.t.Helper()
	c := s.create()
	s.fillGroups(c, 1, 1)
	written, bystander, parity := s.serverOf(c, 0, 0), s.serverOf(c, 0, 1), s.serverOf(c, 0, 2)
	s.cuts[[2]*host{c.host, parity.host}]++
	c.submit(lane.KindWrite, 0, wire.PageBytes, s.row(2)[:wire.PageBytes], func(error) {})
	s.await("the data to land", time.Second, func() bool { return written.engine.Describe().WritesUser == 2 })
	c.crash()
	bystander.unplugged++
	c = s.try(steward.Attachment{})
	s.must(c.err)
	return c, bystander
}

func TestATornRowWaitsForTheServerThatCanProveIt(t *testing.T) {
	for _, absence := range []time.Duration{time.Minute, time.Hour} {
		s := newScene(t, 1, 2, 1, unzoned(5)...)
		for _, server := range s.servers {
			server.crash()
			server.clientTTL = 24 * time.Hour
			server.start()
		}
		c, bystander := s.inheritTornRow()
		s.runFor(min(absence, 6*time.Minute))
		page := make([]byte, wire.PageBytes)
		if err := s.io(c, lane.KindRead, wire.PageBytes, page); !errors.Is(err, lane.ErrLost) {
			t.Fatalf("a page that cannot be proved: %v", err)
		}
		if absence == time.Hour {
			s.awaitWhole(c) // the page has been given up for the rest of its group
			continue
		}
		bystander.unplugged--
		s.awaitWhole(c)
		if s.must(s.io(c, lane.KindRead, wire.PageBytes, page)); !slices.Equal(page, s.row(1)[wire.PageBytes:]) {
			t.Fatal("wrong bytes")
		}
	}
}

func TestAGroupIsNotDeletedUnderAReadThatWaitsForARepair(t *testing.T) {
	for allowance := range 14 {
		s := newScene(t, 1, 2, 1, unzoned(3)...)
		c, _ := s.inheritTornRow()
		s.runFor(10 * time.Second)
		// Only so many frames of reads reach the servers, which stops the repairs at each point in turn.
		allowed := 0
		s.tap = func(frame []byte) bool {
			var m wire.Message
			if m.Parse(frame) != nil || m.Op != wire.OpRead || wire.MAC(frame) == c.addr {
				return false
			}
			allowed--
			return allowed < 0
		}
		answered := false
		c.submit(lane.KindRead, wire.PageBytes, wire.PageBytes, make([]byte, wire.PageBytes), func(err error) {
			answered = true
			if err != nil && c.volume.Shared.Map.Group(0) == nil {
				t.Errorf("after %d frames the group was deleted under a read: %v", allowance, err)
			}
		})
		c.submit(lane.KindDiscard, 0, s.groupBytes(), nil, func(error) {})
		s.runFor(10 * time.Millisecond)
		allowed = allowance
		s.runFor(500 * time.Millisecond)
		s.tap = nil
		s.await("the read and the discard", time.Minute, func() bool { return answered && c.volume.Shared.Map.Group(0) == nil })
	}
}

func TestAnUnavailableGroupHoldsNoOtherUp(t *testing.T) {
	const groups = 40
	for seed := range uint64(25) {
		s := newScene(t, seed, 2, 1, unzoned(9)...)
		c := s.create()
		s.fillGroups(c, groups, 1)
		first, second := s.serverOf(c, 0, 0), s.serverOf(c, 0, 2)
		first.crash()
		s.await("the rebuild", 5*time.Second, func() bool { return c.volume.Shared.Map.Recorded() > c.volume.Shared.Committed.Load() })
		for group := range int64(groups) {
			for row := range int64(12) {
				if damage(c, c.volume.Shared.Map.Group(uint32(group))) > 0 {
					c.submit(lane.KindWrite, group*s.groupBytes()+(row+1)*s.rowBytes(), s.rowBytes(), s.row(7), func(error) {})
				}
			}
		}
		s.runFor(s.upTo(time.Millisecond))
		second.crash()
		s.runFor(20 * time.Second)
		for index, group := range c.volume.Shared.Map.Groups(0) {
			if lost := damage(c, group); lost == 1 {
				t.Fatalf("seed %d: group %d was not rebuilt", seed, index)
			} else if lost == 0 {
				s.must(s.io(c, lane.KindWrite, int64(index)*s.groupBytes(), s.row(9)))
			}
		}
		s.stop()
	}
}

func TestAPauseDoesNotCountTowardsTheTimeout(t *testing.T) {
	s := newScene(t, 1, 1, 1, unzoned(2)...)
	c := s.begin(steward.Attachment{SizeBytes: 1 << 20}, 2*time.Second)
	s.await("the attach", time.Minute, c.writing)
	s.fillGroups(c, 1, 1)
	s.after(30*time.Microsecond, func() { c.pause(30 * time.Second) })
	s.fillGroups(c, 1, 2)
}

func TestARuinedGroupCanBeWrittenAgain(t *testing.T) {
	for _, code := range [][2]int{{1, 0}, {3, 1}, {2, 2}} {
		for firstLost := range code[0] {
			s := newScene(t, 1, code[0], code[1], unzoned(12)...)
			c := s.create()
			s.fillGroups(c, 1, 1)
			var lost []*server
			for column := range s.m + 1 {
				lost = append(lost, s.serverOf(c, 0, firstLost+column))
			}
			for _, server := range lost {
				server.crash()
				server.start()
			}
			s.runFor(2 * time.Second)
			s.must(s.io(c, lane.KindWrite, s.rowBytes(), s.row(2)))
			s.awaitWhole(c)
			page := make([]byte, wire.PageBytes)
			for column := range s.k {
				err := s.io(c, lane.KindRead, int64(column)*wire.PageBytes, page)
				if gone := column >= firstLost && column <= firstLost+s.m; gone != errors.Is(err, lane.ErrLost) ||
					!gone && !slices.Equal(page, s.row(1)[column*wire.PageBytes:][:wire.PageBytes]) {
					t.Fatalf("%v, column %d: %v", code, column, err)
				}
			}
			s.fillGroups(c, 1, 3)
			s.expectGroups(c, 1, 3)
		}
	}
}

func TestAnAttachLooksAgainForAServerThatTheMapNames(t *testing.T) {
	s := newScene(t, 1, 2, 1, unzoned(3)...)
	c := s.create()
	s.fillGroups(c, 2, 1)
	s.detach(c)
	s.runFor(time.Second - s.now%time.Second + 50*time.Millisecond) // no unasked announcement is due
	missed := s.servers[0]
	missed.unplugged++
	s.after(160*time.Millisecond, func() { missed.unplugged-- })
	c = s.try(steward.Attachment{})
	s.must(c.err)
	s.fillGroups(c, 2, 2)
	if stale := c.volume.Shared.StaleMarks.Load(); stale != 0 {
		t.Errorf("%d columns went stale on a server that was there all along", stale)
	}
}

func TestAGroupThatIsPlacedWhileAServerReturnsIsRebuilt(t *testing.T) {
	for delay := time.Duration(0); delay < 30*time.Millisecond; delay += time.Millisecond {
		s := newScene(t, 1, 2, 1, unzoned(3)...)
		c := s.create()
		s.servers[0].unplugged++
		s.await("the server to be away", time.Second, func() bool {
			return slices.ContainsFunc(*c.volume.Shared.Members.Load(), func(m lane.Member) bool { return m.State == lane.Away })
		})
		// The others stall, so the group is placed without it and installed after it is back.
		s.servers[1].pause(110*time.Millisecond + delay)
		s.after(time.Millisecond, func() { s.servers[0].unplugged-- })
		s.fillGroups(c, 1, 1)
		s.await("redundancy", 10*time.Second, func() bool { return s.whole(&writer{client: c}) })
		s.stop()
	}
}
