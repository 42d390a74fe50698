//go:build long

package e2e

import (
	"strings"
	"testing"
)

// Each direction names the client first, and then the servers.
func TestLongCompatibleClientWorksOnEveryDatapath(t *testing.T) {
	eachDirection(t, func(t *testing.T, client, servers string) {
		c := newCluster(t, clusterConfig{program: servers})
		for _, datapath := range []string{"xdp", "tc", "user", "xdp", "tc"} {
			c.addServer("--datapath", datapath)
		}
		c.client.program = client
		v := c.newVictim("4+1")
		v.fio(loadBytes)
		c.client.run("volume", "resize", "v", "--size=80M").succeeds()
		v.expectCleanScrub()
		if total := c.client.status().total(); total.ReadsKernel == 0 || total.WritesKernel == 0 || total.ReadsUser == 0 {
			t.Errorf("want both the kernels and user space to answer, got %+v", total)
		}

		// A short outage, and then a death.
		verify := v.underLoad(c.servers[0].host.unplug)
		v.awaitLog("stopped answering")
		c.servers[0].host.plugIn()
		verify()
		c.client.awaitState("healthy")
		v.underLoad(killing(c.servers[1]))()

		v.stop()
		c.client.run("volume", "rm", "v").succeeds()
		c.client.expectVolumes(0)
		c.client.awaitUsedAtMost(0)
	})
}

// Each direction names the client and the server that dies, and then the next server to die.
func TestLongCompatibleMixedClusterRebuilds(t *testing.T) {
	eachDirection(t, func(t *testing.T, first, second string) {
		c := newCluster(t, clusterConfig{program: first})
		for range 3 {
			for _, program := range []string{first, second} {
				c.program = program
				c.addServer()
			}
		}
		v := c.newVictim("4+1")
		verify := v.underLoad(killing(c.servers[0]))
		v.awaitLog(rebuiltLog)
		c.client.awaitState("healthy")
		verify()
		v.expectCleanScrub()
		v.underLoad(killing(c.servers[1]))()
	})
}

// Each direction names the operator's commands, and then the servers and the writer.
func TestLongCompatibleStatusAndDrain(t *testing.T) {
	eachDirection(t, func(t *testing.T, commands, cluster string) {
		c := newCluster(t, clusterConfig{servers: 3, program: cluster})
		data := randomBytes(1, 8*mib)
		detached := c.client.attach("detached", "--size=8M", "--redundancy=1+1")
		detached.write(data, 0)
		detached.stop()
		attached := c.client.attach("attached", "--size=8M", "--redundancy=1+1")
		attached.write(data, 0)

		operator := c.addHostWith(commands)
		status := operator.status()
		if len(status.Servers) != 3 || len(status.Volumes) != 2 || status.total().LogicalBytes != 32*mib {
			t.Fatalf("status says %+v", status)
		}
		for _, volume := range status.Volumes {
			if volume.State != "healthy" || volume.Redundancy != "1+1" || volume.SizeBytes != 8*mib || (volume.Writer == "") != (volume.Name == "detached") {
				t.Errorf("status says %+v", volume)
			}
		}
		if view := operator.run("top", "--count=1").succeeds(); !strings.Contains(view, "attached") || !strings.Contains(view, "s3") {
			t.Errorf("top shows:\n%s", view)
		}
		operator.doctor(0).has("servers", "ok", "3 seen")

		operator.run("drain", "s1").succeeds()
		if r := operator.report(c.servers[0]); r.State != "draining" || r.LogicalBytes != 0 {
			t.Fatalf("after the drain: %+v", r)
		}
		operator.run("drain", "s1", "--cancel").succeeds()
		operator.awaitReport(c.servers[0], "is in use again", func(r serverReport) bool { return r.State == "serving" })
		operator.run("drain", "s2").succeeds()
		c.servers[1].kill()
		operator.awaitVolumeState("attached", "healthy")
		operator.awaitVolumeState("detached", "healthy")
		attached.expect(data, 0)
		operator.attach("detached").expect(data, 0)

		// After an upgrade of the package, new commands talk to an old attach process.
		c.client.program = commands
		c.client.run("volume", "resize", "attached", "--size=16M").succeeds()
		c.client.expectNothingToRepair("attached")
		c.client.run("detach", "attached").succeeds()
		attached.succeeds()
	})
}
