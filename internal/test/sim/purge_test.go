package sim

import (
	"testing"
	"time"

	"github.com/memx/memx/internal/client/steward"
)

func TestARestoredPartWaitsForTheServerThatSawTheDetach(t *testing.T) {
	s := newScene(t, 1, 2, 0, unzoned(2)...)
	c := s.create()
	s.fillGroups(c, 2, 1)
	first, second := s.servers[0], s.servers[1]
	s.stopServers(first)
	s.runFor(300 * time.Millisecond)
	s.detach(c)
	c.crash()
	s.stopServers(second)
	first.start()
	s.runFor(first.clientTTL + 5*time.Second)
	second.start()
	s.runFor(2 * time.Second)
	c = s.try(steward.Attachment{})
	s.must(c.err)
	s.expectGroups(c, 2, 1)
}

func TestAVolumeThatWasRestoredWithoutItsWriterStaysUntilItIsRemoved(t *testing.T) {
	s := newScene(t, 1, 2, 1, unzoned(3)...)
	c := s.create()
	s.fillGroups(c, 2, 1)
	s.stopServers(s.servers...)
	c.crash()
	for _, each := range s.servers {
		each.start()
	}
	s.runFor(s.servers[0].clientTTL + 5*time.Second)
	if volumes := s.status(); len(volumes) != 1 || volumes[0].PurgeInSeconds != 0 || s.partsLeft() != 3 {
		t.Fatalf("%d parts are left, and status shows %+v", s.partsLeft(), volumes)
	}
	s.must(s.remove(false))
	for _, each := range s.servers {
		if each.engine.Usage().Volumes+len(each.spilled) > 0 {
			t.Errorf("%s keeps its part or its file", each.name)
		}
	}
}
