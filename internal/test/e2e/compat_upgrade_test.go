//go:build long

package e2e

import (
	"fmt"
	"syscall"
	"testing"
)

// The old servers can only move their pages, so the first part needs a spare, or a wait for
// `healthy`. New servers then restart without either, under a client that is still old.
func TestLongCompatibleUpgradeHostByHost(t *testing.T) {
	for _, test := range []struct {
		redundancy string
		servers    int
	}{{"1+1", 2}, {"2+0", 3}, {"4+1", 5}, {"4+1", 6}} {
		t.Run(fmt.Sprint(test.redundancy, "/", test.servers), func(t *testing.T) {
			c := newCluster(t, clusterConfig{servers: test.servers, program: oldBinary(t)})
			d := c.client.attach("v", steadyVolumeSize, "--redundancy", test.redundancy)
			load := d.startSteadyLoad()
			for _, s := range c.servers {
				s.stop()
				s.host.program = binary
				s.restart()
				load.awaitProgress()
				c.client.awaitState("healthy")
			}

			for _, s := range c.servers {
				s.stop()
				s.restart()
			}
			load.awaitProgress()
			for _, s := range c.servers {
				s.signal(syscall.SIGTERM)
			}
			for _, s := range c.servers {
				s.succeeds()
			}
			for _, s := range c.servers {
				s.restart()
			}
			load.awaitProgress()
			reloadAll(c.servers...)
			load.finish()
			c.client.awaitState("healthy")

			d.stop()
			c.client.program = binary
			load.expectJournal(c.client.attach("v"))
			c.client.expectNothingToRepair("v")
		})
	}
}
