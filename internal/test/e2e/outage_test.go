package e2e

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"sync"
	"syscall"
	"testing"
	"time"
)

// The rows that the absent server missed are then on only three of the five servers.
func TestAShortOutageAndThenADeathLoseNothing(t *testing.T) {
	t.Parallel()
	const groups, groupBytes = 32, 4 * mib
	c := newCluster(t, clusterConfig{servers: 5})
	want, d := randomBytes(1, groups*groupBytes), c.client.create("v", "128M", "--io-timeout=20s")
	d.write(want, 0)

	absent := c.servers[0].host
	absent.unplug()
	outage := time.After(600 * time.Millisecond)
	var writers sync.WaitGroup
	var failures [groups]error
	for group := range groups {
		// Each page is in another row, and the columns take turns.
		offset := group*groupBytes + 5*group*pageBytes
		page := want[offset:][:pageBytes]
		copy(page, randomBytes(byte(2+group), pageBytes))
		writers.Go(func() {
			failures[group] = d.use(func(file *os.File) error { return writeAndSync(file, page, int64(offset)) })
		})
	}
	writers.Wait()
	must(t, errors.Join(failures[:]...))
	<-outage
	c.servers[1].kill()
	absent.plugIn()
	d.expect(want, 0)

	// Once there is a spare, the servers have it all, without the client's memory and without one more of them.
	c.addServer()
	c.client.awaitState("healthy")
	d.stop()
	c.servers[2].kill()
	c.addHost().attach("v").expect(want, 0)
}

// SIGSTOP takes the processor from a server as a busy host does, and leaves its kernel path running.
func TestAServerWithoutAProcessorIsNotTakenForAway(t *testing.T) {
	const starved = time.Second
	for _, datapath := range []string{"tc", "xdp"} {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			v := newCluster(t, clusterConfig{servers: 5, datapath: datapath}).newVictim("4+1")
			slow := v.servers[0]
			for _, dying := range [][]*server{nil, {v.servers[1]}} {
				resumed := make(chan error, 1)
				verify := v.underLoad(func() {
					slow.signal(syscall.SIGSTOP)
					time.AfterFunc(starved, func() { resumed <- slow.cmd.Process.Signal(syscall.SIGCONT) })
					killing(dying...)()
				})
				must(t, <-resumed)
				verify()
			}
			v.awaitLog(deadLog)
			v.client.expectState("degraded")
			if blamed := regexp.MustCompile(`(?m)^.*level=(WARN|ERROR).*server=s1\b.*$`).FindString(v.stderr.String()); blamed != "" {
				t.Errorf("the writer blames the server that was only slow: %s", blamed)
			}
		})
	}
}

// holdDrain starts a drain that has nowhere to move pages to, and pauses the command before it gives up.
func (h *host) holdDrain(s *server, name string) *process {
	h.t.Helper()
	var drain *process
	eventually(h.t, func() error {
		if drain == nil || !drain.running() {
			drain = h.run("drain", name)
		}
		_ = drain.cmd.Process.Signal(syscall.SIGSTOP) // fails if it has just ended
		if state := h.report(s).State; state != "draining" {
			_ = drain.cmd.Process.Signal(syscall.SIGCONT)
			return fmt.Errorf("the server is %s", state)
		}
		return nil
	})
	return drain
}

func TestAGroupThatIsMadeDuringADrainHasItsRedundancy(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{servers: 2})
	want, d := randomBytes(1, 8*mib), c.client.attach("v", "--size=8M", "--redundancy=1+1", "--io-timeout=20s")
	d.write(want[:4*mib], 0)
	operator := c.addHost()
	operator.holdDrain(c.servers[0], "s1")

	d.write(want[4*mib:], 4*mib)
	if r := operator.report(c.servers[0]); r.State != "draining" {
		t.Fatalf("the drain was over before the write: %+v", r)
	}
	c.servers[1].kill()
	d.expect(want, 0)
}
