package e2e

import (
	"fmt"
	"testing"
)

func TestAnAttachWorksAgainAfterEveryServerWasKilled(t *testing.T) {
	t.Parallel()
	for _, servers := range []int{2, 5} {
		t.Run(fmt.Sprint(servers, " servers"), func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, clusterConfig{servers: servers})
			for _, flags := range [][]string{{"--size=16M", "--ephemeral"}, {"--size=16M"}} {
				d := c.client.attach("v", flags...)
				d.write(randomBytes(1, 4*mib), 0)
				killing(c.servers...)()
				for _, s := range c.servers {
					s.restart()
				}
				d.saysNo("lost")

				d = c.client.attach("v", flags...)
				d.expect(make([]byte, 4*mib), 0)
				c.client.awaitState("healthy")
				d.stop()
			}
		})
	}
}

func TestAVolumeWhoseServerIsOnlyStoppedIsNotCreatedAnew(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{servers: 2})
	flags, data := []string{"--size=16M", "--redundancy=1+1"}, randomBytes(1, 4*mib)
	d := c.client.attach("v", flags...)
	d.write(data, 0)
	c.servers[0].stop()
	c.servers[1].restart()
	d.awaitLog("lost its part")
	d.kill()
	c.addServer()
	c.client.run(append([]string{"attach", "v"}, flags...)...).saysNo("too few of the volume's servers")
	c.servers[0].restart()
	c.client.attach("v", "--force").expect(data, 0)
}

func TestARemovedVolumeDoesNotComeBackWithAServerThatWasAway(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{servers: 3})
	h := c.client
	fill := func(name string, flags ...string) *disk {
		d := h.attach(name, append([]string{"--size=16M", "--redundancy=2+1"}, flags...)...)
		d.write(randomBytes(1, 4*mib), 0)
		return d
	}
	fill("detached").stop()
	ephemeral := fill("ephemeral", "--ephemeral")
	c.servers[0].stop()
	ephemeral.awaitLog(deadLog)
	ephemeral.stop()
	h.run("volume", "rm", "detached").succeeds()
	for _, s := range c.servers[1:] {
		s.stop()
		s.restart()
	}
	c.servers[0].restart()
	c.servers[0].awaitLog(`volume removed" volume=detached`)
	c.servers[0].awaitLog(`volume removed" volume=ephemeral`)
	h.expectVolumes(0)
	h.awaitUsedAtMost(0)
	h.attach("detached", "--size=16M").expect(make([]byte, 4*mib), 0)
}

func TestAForcedRemovalHoldsAlthoughAServerIsSlow(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{servers: 3})
	d := c.client.attach("v", "--size=16M", "--redundancy=2+1")
	d.write(randomBytes(1, 4*mib), 0)
	c.servers[0].pause()
	c.addHost().run("volume", "rm", "v", "--force").succeeds()
	c.servers[0].resume()
	c.client.expectVolumes(0)
	if d.wait() == 0 {
		t.Error("the writer of a removed volume exited with success")
	}
	c.client.awaitUsedAtMost(0)
}
