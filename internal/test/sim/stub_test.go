package sim

import (
	"errors"
	"testing"
	"time"

	"github.com/memx/memx/internal/client/steward"
)

func (s *scene) drainAndStop(servers ...*server) {
	s.t.Helper()
	for _, each := range servers {
		s.must(s.drain(each))
		s.stopServers(each)
	}
}

func TestServersThatStoppedEmptyDoNotLetAVolumeBeCreatedTwice(t *testing.T) {
	for seed := range uint64(8) {
		s := newScene(t, seed, 1, 1, unzoned(4+int(seed/4))...)
		c := s.create()
		s.fillGroups(c, 6, 1)
		early, late := s.servers[:len(s.servers)-2], s.servers[len(s.servers)-2:]
		if seed%2 == 0 {
			s.drainAndStop(early...)
		}
		s.detach(c)
		c.crash()
		if seed%2 == 1 {
			s.drainAndStop(early...)
		}
		s.stopServers(late...)
		for _, each := range early {
			each.start()
		}
		s.runFor(time.Second)
		atBoot := steward.Attachment{SizeBytes: 1 << 30, K: 1, M: 1}
		if c = s.try(atBoot); !errors.Is(c.err, steward.ErrNoQuorum) {
			t.Fatalf("seed %d: the attach ends with %v", seed, c.err)
		}
		for _, each := range late {
			each.start()
		}
		s.runFor(time.Second)
		c = s.try(atBoot)
		s.must(c.err)
		s.expectGroups(c, 6, 1)
		// The servers that had stubs take columns again.
		s.drainAndStop(late...)
		s.expectGroups(c, 6, 1)
		s.stop()
	}
}

func TestAStubGoesWithItsVolume(t *testing.T) {
	for _, ephemeral := range []bool{false, true} {
		s := newScene(t, 1, 1, 1, unzoned(3)...)
		c := s.create()
		s.fillGroups(c, 6, 1)
		away := s.servers[0]
		s.drainAndStop(away)
		if len(away.spilled) != 1 {
			t.Fatalf("the server has %d files", len(away.spilled))
		}
		s.runFor(time.Second) // until the writer has missed it
		if ephemeral {
			var err error
			c.do(time.Minute, func() { err = c.volume.Delete() })
			s.must(err)
		} else {
			s.detach(c)
			s.must(s.remove(false))
		}
		c.crash()
		away.start()
		s.awaitNoParts()
		if len(away.spilled) > 0 || !s.create().volume.Created {
			t.Errorf("ephemeral %v: %d files are left, or the volume came back", ephemeral, len(away.spilled))
		}
		s.stop()
	}
}
