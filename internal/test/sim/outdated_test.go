package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/memx/memx/internal/client/steward"
)

// More than M servers start without their files, under a live writer.
func TestFilesThatWereSetAsideCanBePutBack(t *testing.T) {
	for _, each := range []struct{ k, m, unread int }{{1, 0, 1}, {2, 0, 1}, {2, 0, 2}, {1, 1, 2}, {2, 1, 2}, {2, 1, 3}, {4, 1, 2}} {
		t.Run(fmt.Sprintf("%d+%d without %d", each.k, each.m, each.unread), func(t *testing.T) {
			s := newScene(t, 1, each.k, each.m, unzoned(each.k+each.m)...)
			c := s.create()
			s.fillGroups(c, 4, 1)
			affected := s.servers[:each.unread]
			s.stopServers(affected...)
			var setAside []map[uint64][]byte
			for _, server := range affected {
				setAside = append(setAside, server.spilled)
				server.spilled = map[uint64][]byte{}
				server.start()
			}
			s.runFor(10 * time.Second)
			c.do(time.Minute, func() { _ = c.volume.Detach() }) // the volume may have failed
			c.crash()
			s.runFor(10 * time.Second)
			s.stopServers(affected...)
			for i, server := range affected {
				server.spilled = setAside[i]
				server.start()
			}
			s.runFor(5 * time.Second)
			c = s.try(steward.Attachment{})
			s.must(c.err)
			s.expectGroups(c, 4, 1)
		})
	}
}
