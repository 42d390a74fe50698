package sim

import (
	"errors"
	"testing"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/steward"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/server/serve"
)

// remove runs `memx volume rm` on a host that cannot reach some servers.
func (s *scene) remove(force bool, unreachable ...*server) (err error) {
	c := s.newClient("rm")
	defer c.crash()
	for _, each := range unreachable {
		s.severUntil(c.host, each.host)
	}
	c.do(time.Minute, func() { err = c.steward.Remove(volumeName, force, nil) })
	return err
}

func (s *scene) partsLeft() (count int) {
	for _, each := range s.servers {
		if each.engine != nil {
			count += each.engine.Usage().Volumes
		}
	}
	return count
}

func (s *scene) awaitNoParts() {
	s.t.Helper()
	s.await("every part to go", 2*time.Minute, func() bool { return s.partsLeft() == 0 })
}

func TestAVolumeThatIsRemovedWhileAServerIsAwayStaysRemoved(t *testing.T) {
	removals := map[string]func(s *scene, writer *client){
		"rm":         func(s *scene, _ *client) { s.must(s.remove(false)) },
		"rm --force": func(s *scene, _ *client) { s.must(s.remove(true)) },
		"its writer": func(s *scene, c *client) {
			var err error
			s.runFor(time.Second)
			c.do(time.Minute, func() { err = c.volume.Delete() })
			s.must(err)
		},
	}
	absences := map[string]func(s *scene) (end func()){
		"cut off": func(s *scene) func() { return s.unplugUntil(s.servers[0]) },
		"stopped, and the others restart": func(s *scene) func() {
			s.saveAndExit(s.servers[0])
			return func() {
				for _, each := range s.servers[1:] {
					s.saveAndExit(each)()
				}
				s.servers[0].start()
			}
		},
	}
	for by, remove := range removals {
		for absence, begin := range absences {
			t.Run(by+"/"+absence, func(t *testing.T) {
				for servers := 2; servers <= 5; servers++ {
					s := newScene(t, 1, 1, 1, unzoned(servers)...)
					c := s.create()
					s.fillGroups(c, 8, 1)
					if by == "rm" {
						s.detach(c)
					}
					end := begin(s)
					remove(s, c)
					c.crash()
					end()
					if servers%2 == 0 {
						s.awaitNoParts()
					} else if volumes := s.status(); len(volumes) > 0 {
						t.Fatalf("%d servers: status shows %+v", servers, volumes)
					}
					if c = s.create(); !c.volume.Created {
						t.Fatalf("%d servers: the volume came back", servers)
					}
					s.stop()
				}
			})
		}
	}
}

func TestAForcedRemovalReachesTheServerThatItMissed(t *testing.T) {
	s := newScene(t, 1, 2, 1, unzoned(4)...)
	c := s.create()
	s.fillGroups(c, 2, 1)
	s.must(s.remove(true, s.servers[0]))
	if volumes := s.status(); len(volumes) > 0 || s.partsLeft() > 0 {
		t.Errorf("status shows %+v", volumes)
	}
	s.await("the writer to fail", time.Minute, func() bool { return errors.Is(c.err, lane.ErrFenced) })
}

func TestAWriterCannotCreateAgainWhatWasRemovedByForce(t *testing.T) {
	s := newScene(t, 1, 1, 1, unzoned(2)...)
	c := s.create()
	var heal []func()
	for _, each := range s.servers {
		heal = append(heal, s.severUntil(c.host, each.host))
	}
	s.must(s.remove(true))
	for i, each := range s.servers {
		s.saveAndExit(each)() // which forgets the connection that it has fenced
		heal[i]()
	}
	s.await("the writer to fail", time.Minute, func() bool { return c.err != nil })
	if !errors.Is(c.err, lane.ErrFenced) || s.partsLeft() > 0 {
		t.Errorf("the writer ends with %v, and leaves %d parts", c.err, s.partsLeft())
	}
}

func TestARemovalThatMissedTheWriterDoesNotSpread(t *testing.T) {
	for servers := 2; servers <= 5; servers++ {
		s := newScene(t, 1, 1, 1, unzoned(servers)...)
		c := s.create()
		s.fillGroups(c, 8, 1)
		heal := s.severUntil(c.host, s.servers[0].host)
		s.runFor(2 * message.Lease)
		s.must(s.remove(false, s.servers[1:]...))
		heal()
		s.runFor(5 * time.Second)
		s.awaitWhole(c)
		s.detach(c)
		s.runFor(2 * time.Minute)
		c = s.try(steward.Attachment{})
		s.must(c.err)
		s.expectGroups(c, 8, 1)
		s.stop()
	}
}

func TestARecordOfARemovalSparesALaterWriter(t *testing.T) {
	s := newScene(t, 1, 1, 1, unzoned(2)...)
	s.leave(steward.Attachment{}, 4)
	rejoin := s.unplugUntil(s.servers[0])
	s.must(s.remove(false))
	s.severUntil(s.servers[0].host, s.servers[1].host)
	rejoin()
	rejoin = s.unplugUntil(s.servers[1])
	c := s.try(steward.Attachment{Force: true})
	s.must(c.err)
	s.detach(c)
	rejoin()
	c = s.try(steward.Attachment{})
	s.must(c.err)
	s.expectGroups(c, 4, 1)
}

func TestADeleteThatANewWriterBarsLeavesNoRecord(t *testing.T) {
	s := newScene(t, 1, 1, 1, unzoned(5)...)
	old := s.create()
	s.fillGroups(old, 8, 1)
	s.runFor(time.Second)
	for _, each := range s.servers[1:] {
		s.severUntil(old.host, each.host)
	}
	c := s.begin(steward.Attachment{Takeover: true}, time.Minute)
	s.severUntil(c.host, s.servers[0].host)
	s.runFor(time.Second)
	old.do(time.Minute, func() { _ = old.volume.Delete() }) // only the first server hears of it
	if first := s.servers[0].engine; first.Usage().Volumes != 0 || len(first.Removals()) > 0 {
		t.Fatalf("the first server has %d volumes, and the records %x", first.Usage().Volumes, first.Removals())
	}
	s.await("the takeover", time.Minute, func() bool { return c.volume != nil })
	s.expectGroups(c, 8, 1)
}

// loseEverything kills all servers under a writer, and starts some of them again, one by one.
func (s *scene) loseEverything(restarted int) *client {
	c := s.create()
	s.fillGroups(c, 4, 1)
	for _, each := range s.servers {
		each.crash()
	}
	for _, each := range s.servers[:restarted] {
		each.start()
		s.runFor(s.upTo(2 * time.Second))
	}
	s.runFor(2 * time.Second)
	return c
}

func TestAVolumeThatEveryServerLostIsCreatedAnew(t *testing.T) {
	for seed := range uint64(42) {
		servers := 1 + int(seed%7)
		s := newScene(t, seed, 1, min(servers-1, 1), unzoned(servers)...)
		c := s.loseEverything(servers)
		if !steward.IsMapLost(c.err) {
			t.Fatalf("seed %d: the writer has %v", seed, c.err)
		}
		switch seed % 3 {
		case 0:
			s.detach(c)
		case 1:
			c.do(time.Minute, func() { _ = c.volume.Delete() }) // what it leaves is counted
			if s.partsLeft() > 0 {
				t.Errorf("seed %d: an ephemeral volume leaves %d parts", seed, s.partsLeft())
			}
		}
		c.crash()
		c = s.try(steward.Attachment{SizeBytes: 1 << 30, K: s.k, M: s.m})
		if c.err != nil || !c.volume.Created || len(s.status()) != 1 {
			t.Errorf("seed %d: %v", seed, c.err)
		}
		s.stop()
	}
}

func TestAVolumeIsNotCreatedAnewWhileAServerMayHaveIt(t *testing.T) {
	for seed := range uint64(24) {
		servers := 2 + int(seed%4)
		s := newScene(t, seed, 1, 1, unzoned(servers)...)
		c := s.create()
		s.fillGroups(c, 8, 1)
		// One server is killed and starts again, and the writer joins it. The others are stopped.
		for _, each := range s.servers[1:] {
			s.saveAndExit(each)
		}
		s.servers[0].crash()
		s.servers[0].start()
		s.runFor(2 * time.Second)
		c.crash()
		for range servers {
			s.add(64<<20, "")
		}
		if c = s.try(steward.Attachment{SizeBytes: 1 << 30, K: 1, M: 1}); !errors.Is(c.err, steward.ErrNoQuorum) {
			t.Fatalf("seed %d: the attach ends with %v", seed, c.err)
		}
		s.stop()
	}
}

func TestAServerWithNothingStandsForHoldersThatAreOutOfReach(t *testing.T) {
	s := newScene(t, 1, 1, 1, unzoned(7)...)
	s.leave(steward.Attachment{}, 0)
	s.runFor(2 * time.Second)
	for _, each := range s.servers {
		if len(each.engine.VolumeHealth()) > 0 {
			s.unplugUntil(each)
		}
	}
	if c := s.try(steward.Attachment{SizeBytes: 1 << 30, K: 1, M: 1}); !errors.Is(c.err, steward.ErrNoQuorum) {
		t.Fatalf("the attach ends with %v", c.err)
	}
}

// unplugUntil takes a server off the network, until the result is called.
func (s *scene) unplugUntil(each *server) (plugIn func()) {
	each.unplugged++
	return func() { each.unplugged-- }
}

// severUntil stops the frames between two hosts, until the result is called.
func (s *scene) severUntil(a, b *host) (heal func()) {
	change := func(by int) {
		s.cuts[[2]*host{a, b}] += by
		s.cuts[[2]*host{b, a}] += by
	}
	change(1)
	return func() { change(-1) }
}

// saveAndExit stops a server that moves nothing away.
func (s *scene) saveAndExit(each *server) (start func()) {
	s.t.Helper()
	each.engine.Stop(serve.SaveAll)
	each.units[0].wake()
	s.await("the save", time.Minute, func() bool {
		done, err := each.engine.Stopped()
		s.must(err)
		return done
	})
	records := each.engine.Removals()
	each.crash()
	return func() {
		each.start()
		each.engine.RestoreRemovals(records)
	}
}
