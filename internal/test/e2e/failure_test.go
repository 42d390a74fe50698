package e2e

import (
	"fmt"
	"testing"
	"time"
)

func TestKilledServersAreRebuiltAndMoreMayFollow(t *testing.T) {
	for _, test := range []struct {
		k, m     int
		datapath string
	}{{4, 1, "xdp"}, {1, 1, "user"}, {4, 2, "tc"}} {
		redundancy := fmt.Sprintf("%d+%d", test.k, test.m)
		t.Run(redundancy+"/"+test.datapath, func(t *testing.T) {
			t.Parallel()
			v := newCluster(t, clusterConfig{servers: test.k + 2*test.m, datapath: test.datapath}).newVictim(redundancy)
			v.client.expectState("healthy")

			verify := v.underLoad(killing(v.servers[:test.m]...))
			v.client.awaitState("degraded")
			v.client.awaitState("healthy")
			v.awaitLog(deadLog)
			v.awaitLog(rebuiltLog)
			verify()

			// No spare is left, so the witness now needs the rebuilt columns.
			v.underLoad(killing(v.servers[test.m : 2*test.m]...))()
			v.client.expectState("degraded")
		})
	}
}

func TestWithNoSpareTheRebuildWaitsForAServer(t *testing.T) {
	t.Parallel()
	v := newCluster(t, clusterConfig{servers: 5, datapath: "tc"}).newVictim("4+1")
	v.underLoad(killing(v.servers[0]))()
	v.awaitLog(deadLog)
	time.Sleep(time.Second) // a rebuild would have ended by now
	v.client.expectState("degraded")

	verify := v.underLoad(func() { v.addServer("--datapath", "user") })
	v.client.awaitState("healthy")
	verify()
	v.expectCleanScrub()
	v.servers[1].kill()
	v.expectWitness()
}

func TestOneKillTooManyGivesEIO(t *testing.T) {
	t.Parallel()
	flags := []string{"--io-timeout", "3s", "--write-buffer", "0"}
	v := newCluster(t, clusterConfig{servers: 5, datapath: "xdp"}).newVictim("4+1", flags...)
	expectEIO := func(when string) {
		t.Helper()
		if right, failed := v.sampleWitness(); right == 0 || failed == 0 {
			t.Fatalf("%s, %d pages read and %d failed: want some of each", when, right, failed)
		}
		v.client.expectState("unavailable")
	}
	reattach := func() {
		t.Helper()
		forced := v.stopOrGiveUpKeptPages()
		v.disk = v.addHost().attach("v", append(flags, fmt.Sprint("--takeover=", forced))...)
	}

	v.underDoomedLoad(killing(v.servers[:2]...))
	expectEIO("after the kills")
	reattach()
	expectEIO("after a reattach")

	// An empty server at the old address must not pass for one that holds zeros.
	v.servers[0].restart()
	v.servers[1].restart()
	v.awaitLog("has lost its part")
	expectEIO("after the restarts")
	reattach()
	expectEIO("after the restarts and a reattach")
}

func TestReturningServerHasItsLeftoversFreed(t *testing.T) {
	t.Parallel()
	v := newCluster(t, clusterConfig{servers: 6, datapath: "xdp"}).newVictim("4+1")
	away := v.servers[0]
	if held := v.client.logicalBytes(away); held < mib {
		t.Fatalf("the server holds only %d bytes", held)
	}
	verify := v.underLoad(away.host.unplug)
	v.client.awaitState("degraded")
	v.client.awaitState("healthy")
	verify()

	away.host.plugIn()
	eventually(t, func() error {
		if held := v.client.logicalBytes(away); held != 0 {
			return fmt.Errorf("the server that came back holds %d bytes", held)
		}
		return nil
	})
	v.expectWitness()
	v.expectCleanScrub()
}

func TestReturningServerIsNeverReadStale(t *testing.T) {
	t.Parallel()
	v := newCluster(t, clusterConfig{servers: 2, datapath: "tc"}).newVictim("1+1", "--io-timeout", "3s", "--size", "128M")
	stale, current := v.servers[0], v.servers[1]
	// The client keeps the first pages that a server misses, and could answer from those. The filler uses that memory up.
	const fillerOffset = loadBytes + witnessBytes
	filler := randomBytes(4, 72*mib)
	v.write(filler, fillerOffset)
	verify := v.underLoad(stale.host.unplug)
	v.awaitLog(deadLog)
	v.write(filler, fillerOffset)
	v.witness = randomBytes(3, witnessBytes)
	v.write(v.witness, loadBytes)
	verify()

	// Only the server with the old pages is in reach, and nothing can bring it up to date.
	current.host.unplug()
	stale.host.plugIn()
	v.awaitLog("a server is back")
	if right, _ := v.sampleWitness(); right != 0 {
		t.Fatalf("%d pages were read while their only copy was out of reach", right)
	}

	current.host.plugIn()
	v.client.awaitState("healthy")
	v.expectCleanScrub()
	current.kill()
	v.expectWitness()
}

func TestOneSurvivorOfAMirrorNeedsForce(t *testing.T) {
	t.Parallel()
	v := newCluster(t, clusterConfig{servers: 2, datapath: "user"}).newVictim("1+1")
	v.stop()
	v.servers[0].kill()
	other := v.addHost()
	other.run("attach", "v").refuses("1 of the 2", "--force", "stale data")

	v.disk = other.attach("v", "--force")
	v.awaitLog("attached by force")
	v.expectWitness()
	v.witness = randomBytes(3, witnessBytes)
	v.write(v.witness, loadBytes)
	v.addServer()
	other.awaitState("healthy")
	v.servers[1].kill()
	v.expectWitness()
}
