package sim

import (
	"maps"
	"testing"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/steward"
	"github.com/memx/memx/internal/protocol/wire"
)

// stopServers has servers save what they hold and exit.
func (s *scene) stopServers(servers ...*server) {
	s.t.Helper()
	left := len(servers)
	for _, each := range servers {
		each.save(func(err error) {
			s.must(err)
			left--
		})
	}
	s.await("the servers to stop", time.Minute, func() bool { return left == 0 })
}

func TestServersThatRestartMayTakeEachOthersAddresses(t *testing.T) {
	for seed := range uint64(12) {
		s := newScene(t, seed, 2, int(seed%2), unzoned(3)...)
		c := s.create()
		s.fillGroups(c, 6, 1)
		detached := seed%4 >= 2
		if detached {
			s.detach(c)
			c.crash()
		}
		s.stopServers(s.servers...)
		first, second, third := s.servers[0], s.servers[1], s.servers[2]
		first.addr, second.addr, third.addr = second.addr, third.addr, first.addr
		s.hosts[0], s.hosts[1], s.hosts[2] = third.host, first.host, second.host
		for _, each := range s.servers {
			each.start()
			s.runFor(s.upTo(5 * time.Second))
		}
		if detached {
			c = s.try(steward.Attachment{})
		}
		s.must(c.err)
		s.expectGroups(c, 6, 1)
		s.awaitWhole(c)
		s.stop()
	}
}

func TestANewServerAtAStoppedOnesAddressIsNotThatServer(t *testing.T) {
	s := newScene(t, 1, 2, 0, unzoned(2)...)
	c := s.create()
	s.fillGroups(c, 2, 1)
	stopped := s.servers[0]
	s.stopServers(stopped)
	newcomer := &server{host: stopped.host, capacityBytes: 64 << 20, clientTTL: time.Minute, spilled: map[uint64][]byte{}}
	stopped.changeAddress()
	newcomer.name = "newcomer"
	s.servers = append(s.servers, newcomer)
	newcomer.start()
	s.after(5*time.Second, stopped.start)
	s.fillGroups(c, 1, 1)
	s.expectGroups(c, 2, 1)
}

func TestAWriteWhoseReplyIsLostInARestartIsCarriedOutOnce(t *testing.T) {
	for victim := range 3 {
		s := newScene(t, 1, 2, 1, unzoned(3)...)
		c := s.create()
		model := s.writeRows(c, 1, 1)
		s.runFor(time.Second)
		// The server hears the write, or the change to its parity, and then all of them stop.
		mute := [2]*host{s.servers[victim].host, c.host}
		s.cuts[mute]++
		model[0] = s.row(9)[:wire.PageBytes]
		done := false
		c.submit(lane.KindWrite, 0, wire.PageBytes, model[0], func(err error) {
			s.must(err)
			done = true
		})
		s.runFor(time.Millisecond)
		c.unplugged++
		s.stopServers(s.servers...)
		s.cuts[mute]--
		// The server of the other page is gone, so only an exact parity gives that page.
		other := s.serverOf(c, 0, 1)
		for _, each := range s.servers {
			if each != other {
				each.start()
			}
		}
		c.unplugged--
		s.await("the write", time.Minute, func() bool { return done })
		s.expectPages(c, model)
		s.stop()
	}
}

func TestAnOldFileIsNeverRead(t *testing.T) {
	for _, attached := range []bool{true, false} {
		s := newScene(t, 1, 1, 1, unzoned(3)...)
		c := s.create()
		s.fillGroups(c, 12, 1)
		old := s.servers[0]
		s.stopServers(old)
		backup := maps.Clone(old.spilled)
		old.start()
		s.runFor(time.Second)
		s.fillGroups(c, 12, 100)
		s.awaitWhole(c)
		if !attached {
			s.detach(c)
			c.crash()
		}
		old.crash()
		old.spilled = backup
		old.start()
		s.runFor(time.Second)
		if !attached {
			c = s.try(steward.Attachment{})
		}
		s.must(c.err)
		s.expectGroups(c, 12, 100)
		s.awaitWhole(c)
		s.servers[1].crash()
		s.expectGroups(c, 12, 100)
		s.stop()
	}
}

func TestASecondPowerCutDuringAReplayLosesNoLog(t *testing.T) {
	s := newScene(t, 1, 2, 1, unzoned(3)...)
	s.withLog().crash()
	s.runFor(9 * time.Second)
	for range 3 {
		for _, each := range s.servers {
			each.crash()
			each.start()
		}
		c := s.try(steward.Attachment{KeepSaved: true})
		s.must(c.err)
		s.expectGroups(c, 1, 1)
		s.runFor(time.Second)
		c.crash()
	}
}

func TestTheLastServerToStopDoesNotWaitForMovesThatCannotEnd(t *testing.T) {
	s := newScene(t, 1, 2, 0, unzoned(3)...)
	c := s.create()
	s.fillGroups(c, 20, 1)
	s.stopServers(s.servers[:2]...)
	began := s.now
	if err := s.drain(s.servers[2]); err == nil || s.now-began > 10*time.Second {
		t.Fatalf("after %v: %v", s.now-began, err)
	}
}

func TestAColumnThatIsCreatedLateCountsOnlyOnceTheMapSaysSo(t *testing.T) {
	const last = 40 // the catch-up of the other groups comes first
	for seed := range uint64(3) {
		s := newScene(t, seed, 1, 1, unzoned(2)...)
		c := s.create()
		first, second := s.servers[0], s.servers[1]
		s.stopServers(second)
		s.runFor(4 * time.Second)
		s.fillGroups(c, last, 1)
		done := false
		c.submit(lane.KindWrite, last*s.groupBytes(), s.rowBytes(), s.row(1+last), func(err error) {
			s.must(err)
			done = true
		})
		s.await("the group", time.Minute, func() bool { return c.volume.Shared.Map.Group(last) != nil })
		s.stopServers(first)
		s.runFor(4 * time.Second)
		second.start()
		s.await("the write", time.Minute, func() bool { return done })
		c.crash()
		first.start()
		c = s.try(steward.Attachment{})
		s.must(c.err)
		s.expectGroups(c, last+1, 1)
		s.stop()
	}
}

func TestADetachIsRefusedWhileKeptCellsAreTheLastCopy(t *testing.T) {
	s := newScene(t, 1, 4, 1, unzoned(5)...)
	c := s.create()
	check := func() (err error) {
		c.do(time.Minute, func() { err = c.volume.CheckDelivery() })
		return err
	}
	s.fillGroups(c, 4, 1)
	s.stopServers(s.servers[0])
	s.fillGroups(c, 4, 20)
	s.must(check())
	s.servers[1].crash()
	s.runFor(5 * time.Second)
	if check() == nil {
		t.Fatal("the detach may go ahead")
	}
	s.servers[0].start()
	s.runFor(time.Second)
	s.must(check())
	s.detach(c)
	c.crash()
	s.expectGroups(s.try(steward.Attachment{}), 4, 20)
}

func TestANewGroupGetsAColumnOnAServerThatHasBeenAwaySinceTheAttach(t *testing.T) {
	for _, code := range [][2]int{{2, 1}, {4, 1}} {
		for absent := range code[0] + code[1] {
			s := newScene(t, 1, code[0], code[1], unzoned(code[0]+code[1])...)
			c := s.create()
			s.fillGroups(c, 1, 1)
			// Its earlier tenancy stays in the map, and must not be taken for it.
			restarting, dying := s.servers[absent], s.servers[(absent+1)%len(s.servers)]
			restarting.crash()
			restarting.start()
			s.runFor(2 * time.Second)
			s.awaitWhole(c)
			s.detach(c)
			s.stopServers(restarting)

			c = s.try(steward.Attachment{})
			s.must(c.err)
			s.fillGroups(c, 3, 10)
			dying.crash()
			restarting.start()
			s.expectGroups(c, 3, 10)
			s.fillGroups(c, 3, 20)
			s.stop()
		}
	}
}
