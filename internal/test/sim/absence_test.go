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

// pages is what the start of each group should hold.
type pages map[int64][]byte

// writeRows fills the first rows of some groups.
func (s *scene) writeRows(c *client, groups, rows int64) pages {
	s.t.Helper()
	model := pages{}
	for group := range groups {
		for row := range rows {
			offset, data := group*s.groupBytes()+row*s.rowBytes(), s.row(uint64(1+group*rows+row))
			s.must(s.io(c, lane.KindWrite, offset, data))
			for at := 0; at < len(data); at += wire.PageBytes {
				model[offset+int64(at)] = data[at:][:wire.PageBytes]
			}
		}
	}
	return model
}

// writeFirstRows changes one page in the first row of each group.
func (s *scene) writeFirstRows(c *client, model pages, groups int64) {
	s.t.Helper()
	for group := range groups {
		offset := group*s.groupBytes() + group%int64(s.k)*wire.PageBytes
		model[offset] = s.row(uint64(1000 + group))[:wire.PageBytes]
		s.must(s.io(c, lane.KindWrite, offset, model[offset]))
	}
}

// lostPages reads every page, which must be right or lost, and returns the offsets of the lost ones.
func (s *scene) lostPages(c *client, model pages) (lost []int64) {
	s.t.Helper()
	for offset, want := range model {
		got := make([]byte, wire.PageBytes)
		err := s.io(c, lane.KindRead, offset, got)
		if errors.Is(err, lane.ErrLost) {
			lost = append(lost, offset)
		} else if err != nil || !slices.Equal(got, want) {
			s.t.Fatalf("the page at %d is wrong, or gives %v", offset, err)
		}
	}
	return lost
}

func (s *scene) expectPages(c *client, model pages) {
	s.t.Helper()
	if lost := s.lostPages(c, model); len(lost) > 0 {
		s.t.Fatalf("%d of %d pages are lost", len(lost), len(model))
	}
}

func upMembers(c *client) (count int) {
	for _, m := range *c.volume.Shared.Members.Load() {
		if m.State == lane.Up {
			count++
		}
	}
	return count
}

func TestAnOutageAndADeathLoseNothing(t *testing.T) {
	for seed := range uint64(10) {
		s := newScene(t, seed, 4, 1, unzoned(5)...)
		c := s.create()
		model := s.writeRows(c, 16, 2)
		s.servers[0].unplugged++
		s.writeFirstRows(c, model, 32) // half of these groups are new
		s.runFor(s.upTo(6 * time.Second))
		s.servers[1].crash()
		s.runFor(s.upTo(time.Second))
		s.servers[0].unplugged--
		s.expectPages(c, model)
		s.servers[1].start()
		s.awaitWhole(c)
		s.servers[2].crash()
		s.expectPages(c, model)
		s.stop()
	}
}

func TestCatchUpSendsOnlyWhatWasMissed(t *testing.T) {
	s := newScene(t, 1, 4, 1, unzoned(5)...)
	c := s.create()
	s.writeRows(c, 8, 20)
	absent := s.servers[0]
	absent.unplugged++
	s.fillGroups(c, 8, 500)
	before := absent.engine.Describe().WritesUser
	s.traffic = map[wire.Op]volumeOfFrames{}
	absent.unplugged--
	s.awaitWhole(c)
	if writes := absent.engine.Describe().WritesUser - before; writes != 8 || s.traffic[wire.OpRead].frames+s.traffic[wire.OpCreate].frames != 0 {
		t.Errorf("8 missed pages took %d writes, and %+v", writes, s.traffic)
	}
	if kept := c.volume.Shared.KeptCells.Load(); kept != 0 {
		t.Errorf("%d cells are still kept", kept)
	}
	s.servers[1].crash()
	s.expectGroups(c, 8, 500)
}

func TestRowsThatDoNotFitAreComputedAgain(t *testing.T) {
	s := newScene(t, 1, 2, 1, unzoned(3)...)
	c := s.create()
	s.fillGroups(c, 4, 1)
	s.servers[0].unplugged++
	s.runFor(5 * time.Second)
	model := s.writeRows(c, 4, 200)
	if kept := c.volume.Shared.KeptCells.Load(); kept == 0 || kept > 2*keptCellsPerLane {
		t.Fatalf("%d of 800 missed cells are kept", kept)
	}
	s.servers[0].unplugged--
	s.awaitWhole(c)
	s.servers[1].crash()
	s.expectPages(c, model)
}

func TestWritesSlowDownRatherThanOutrunWhatCanBeKept(t *testing.T) {
	s := newScene(t, 1, 2, 1, unzoned(3)...)
	c := s.create()
	model := s.writeRows(c, 4, wire.Rows)
	s.servers[0].unplugged++
	var longest time.Duration
	rows := int64(0)
	for end := s.now + 2500*time.Millisecond; s.now < end && rows < 4*wire.Rows; rows++ {
		offset, data, began := rows*s.rowBytes(), s.row(uint64(5000+rows)), s.now
		s.must(s.io(c, lane.KindWrite, offset, data))
		model[offset], model[offset+wire.PageBytes] = data[:wire.PageBytes], data[wire.PageBytes:]
		longest = max(longest, s.now-began)
	}
	if longest > 200*time.Millisecond || rows < keptCellsPerLane/2 {
		t.Errorf("%d rows were written, and the slowest took %v", rows, longest)
	}
	s.servers[1].crash()
	s.servers[0].unplugged--
	s.expectPages(c, model)
}

func TestADeadServerLeavesItsRoomToOneThatIsAway(t *testing.T) {
	s := newScene(t, 1, 1, 2, unzoned(3)...)
	c := s.create()
	s.fillGroups(c, 1, 1)
	s.servers[0].crash()
	s.runFor(5 * time.Second)
	model := s.writeRows(c, 1, wire.Rows)
	s.servers[1].unplugged++
	last := (wire.Rows - 1) * s.rowBytes()
	model[last] = s.row(9000)
	s.must(s.io(c, lane.KindWrite, last, model[last]))
	s.servers[2].crash()
	s.servers[1].unplugged--
	s.expectPages(c, model)
}

func TestRowsThatWereNotMissedOutliveTheWriterAndAServer(t *testing.T) {
	s := newScene(t, 1, 4, 1, unzoned(5)...)
	c := s.create()
	model := s.writeRows(c, 8, 4)
	s.servers[0].unplugged++
	s.writeFirstRows(c, model, 8)
	s.runFor(time.Second)
	c.crash()
	s.servers[1].crash()
	s.servers[1].start()
	s.servers[0].unplugged--
	c = s.try(steward.Attachment{})
	s.must(c.err)
	for range 2 {
		lost := s.lostPages(c, model)
		if len(lost) == 0 || slices.ContainsFunc(lost, func(offset int64) bool { return offset%s.groupBytes() >= s.rowBytes() }) {
			t.Fatalf("want pages of the missed rows lost, and no others; got %v", lost)
		}
		s.awaitWhole(c)
	}
}

func TestServersThatAreAwayInTurnEachKeepTheirRows(t *testing.T) {
	s := newScene(t, 1, 2, 1, unzoned(3)...)
	c := s.create()
	s.fillGroups(c, 2, 1)
	s.servers[0].unplugged++
	model := s.writeRows(c, 2, 3)
	s.servers[1].unplugged++
	s.servers[0].unplugged--
	s.writeFirstRows(c, model, 2)
	c.crash()
	s.servers[1].unplugged--
	c = s.try(steward.Attachment{})
	s.must(c.err)
	s.expectPages(c, model)
	s.awaitWhole(c)
}

func TestAWriteThatPassedAServerOverCannotLandLate(t *testing.T) {
	s := newScene(t, 1, 1, 1, unzoned(2)...)
	c := s.create()
	s.fillGroups(c, 2, 1)
	s.runFor(time.Second)
	absent := s.servers[0]
	var delayed [][]byte
	s.tap = func(frame []byte) bool {
		var m wire.Message
		if m.Parse(frame) != nil || m.Op != wire.OpWrite {
			return false
		}
		if m.Group == 0 && wire.MAC(frame) == absent.addr {
			delayed = append(delayed, slices.Clone(frame))
		}
		return m.Group == 1
	}
	// This write never ends, so the floor in the pings stays too low to bar the next one.
	c.submit(lane.KindWrite, s.groupBytes(), s.rowBytes(), s.row(9), func(error) {})
	s.runFor(time.Millisecond)
	absent.unplugged++
	// Eight rows at once take contexts that no later write uses.
	s.must(s.io(c, lane.KindWrite, 0, slices.Repeat(s.row(99), 8)))
	late := slices.Clone(delayed)
	model := s.writeRows(c, 1, 8)
	absent.unplugged--
	// Beside reads, the catch-up too has only a few rows under way.
	for end := s.now + time.Second; c.volume.Shared.Map.Group(0).Stale() != 0; s.runFor(time.Millisecond) {
		s.must(s.io(c, lane.KindRead, 0, s.row(0)))
		if s.now > end {
			t.Fatal("the server does not catch up")
		}
	}
	for _, frame := range late {
		s.carry(absent.host, frame)
	}
	s.runFor(time.Millisecond)
	s.servers[1].crash()
	s.expectPages(c, model)
}

func TestABusyServerIsNotTakenForAway(t *testing.T) {
	s := newScene(t, 1, 4, 1, unzoned(5)...)
	c := s.create()
	s.fillGroups(c, 4, 1)
	s.servers[0].starve(2500 * time.Millisecond)
	s.runFor(time.Second)
	s.servers[1].crash()
	began := s.now
	s.expectGroups(c, 4, 1)
	if took := s.now - began; took > 50*time.Millisecond {
		t.Errorf("reads took %v", took)
	}
	if s.runUntil(2*time.Second, func() bool { return upMembers(c) < 4 }) {
		t.Fatal("the busy server was given up")
	}
}

func TestAProcessThatNeverRunsIsGivenUpAlthoughItsKernelAnswers(t *testing.T) {
	s := newScene(t, 1, 2, 1, unzoned(4)...)
	c := s.create()
	s.fillGroups(c, 8, 1)
	s.servers[0].starve(time.Hour)
	began := s.now
	s.fillGroups(c, 16, 100)
	if took := s.now - began; took > 4*time.Second {
		t.Errorf("writes took %v", took)
	}
	s.expectGroups(c, 16, 100)
}

func TestAServerThatIsOftenSlowGetsMoreTime(t *testing.T) {
	s := newScene(t, 1, 2, 1, unzoned(3)...)
	c := s.create()
	stall := func() (away bool) {
		s.servers[0].pause(200 * time.Millisecond)
		c.submit(lane.KindWrite, 0, s.rowBytes(), s.row(uint64(s.now)), s.must)
		away = s.runUntil(200*time.Millisecond, func() bool { return upMembers(c) < 3 })
		s.runFor(time.Second)
		return away
	}
	s.fillGroups(c, 1, 1)
	if !stall() {
		t.Fatal("a server that was always prompt is waited for as long as a slow one")
	}
	for i := range 10 {
		if stall() {
			t.Fatalf("it is taken for away again, at stall %d", i)
		}
	}
	s.runFor(30 * time.Second)
	if !stall() {
		t.Fatal("its delays are never forgotten")
	}
}

func TestANewGroupIsRedundantWhileAServerDrains(t *testing.T) {
	s := newScene(t, 1, 1, 1, unzoned(2)...)
	c := s.create()
	s.startDrain(s.servers[0], true, func(error) {})
	s.await("the drain to begin", time.Minute, func() bool { return s.servers[0].engine.Describe().Draining })
	s.runFor(100 * time.Millisecond)
	s.fillGroups(c, 3, 1)
	s.servers[1].crash()
	s.expectGroups(c, 3, 1)
}

func TestADetachWaitsToDeliverWhatItKeeps(t *testing.T) {
	s := newScene(t, 1, 2, 1, unzoned(3)...)
	c := s.create()
	s.fillGroups(c, 3, 1)
	s.servers[0].unplugged++
	s.fillGroups(c, 3, 10)
	s.after(time.Second, func() { s.servers[0].unplugged-- })
	s.detach(c)
	c.crash()
	s.servers[1].crash()
	s.runFor(2 * time.Second)
	s.expectGroups(s.try(steward.Attachment{}), 3, 10)
}

func TestAServerThatMissesADeltaIsOwedItsWholeCell(t *testing.T) {
	s := newScene(t, 1, 2, 1, unzoned(3)...)
	c := s.create()
	model := s.writeRows(c, 1, 1)
	parity := s.serverOf(c, 0, 2)
	parity.unplugged++
	s.writeFirstRows(c, model, 1)
	s.serverOf(c, 0, 1).crash()
	parity.unplugged--
	s.expectPages(c, model)
}

func TestADrainFindsAServerThatAnswersLate(t *testing.T) {
	s := newScene(t, 1, 1, 1, unzoned(3)...)
	s.servers[0].starve(time.Second)
	s.must(s.drain(s.servers[0]))
}
