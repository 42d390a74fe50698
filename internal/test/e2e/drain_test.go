package e2e

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// report returns what a server says of itself.
func (h *host) report(s *server) serverReport {
	h.t.Helper()
	servers := h.status().Servers
	i := slices.IndexFunc(servers, func(r serverReport) bool { return r.MAC == s.host.MAC().String() })
	if i < 0 {
		h.t.Fatalf("%v does not answer", s.process)
	}
	return servers[i]
}

// awaitReport waits for a server's report to pass a test.
func (h *host) awaitReport(s *server, what string, passes func(r serverReport) bool) {
	h.t.Helper()
	eventually(h.t, func() error {
		if r := h.report(s); !passes(r) {
			return fmt.Errorf("want a server that %s, got %+v", what, r)
		}
		return nil
	})
}

func TestDetachedVolumesAreDrainedToo(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{servers: 3})
	data := randomBytes(1, 12*mib)
	for _, name := range []string{"a", "b"} {
		d := c.client.attach(name, "--size", "16M", "--redundancy", "1+0")
		d.write(data, 0)
		d.stop()
	}
	// The first is emptied by the command, on the server's own host. The second empties itself.
	if said := c.servers[0].host.run("drain", "s1").succeeds(); said != "s1 is empty, and can be stopped\n" {
		t.Errorf("drain said %q", said)
	}
	c.servers[0].kill()
	c.servers[1].stop()
	if total := c.client.status().total(); total.LogicalBytes != 24*mib || total.UsedBytes != 12*mib {
		t.Errorf("the last server holds %+v", total)
	}
	for _, volume := range c.client.expectVolumes(2) {
		if volume.State != "healthy" || volume.Writer != "" || volume.PurgeInSeconds != 0 {
			t.Errorf("want a healthy, detached volume, got %+v", volume)
		}
		c.client.attach(volume.Name).expect(data, 0)
	}
}

func TestADrainWithNoRoomSaysHowMuchIsMissingAndDropsNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{servers: 2})
	data, d := randomBytes(1, 8*mib), c.client.attach("v", "--size", "16M")
	d.write(data, 0)
	expectRefusal := func(words string) {
		t.Helper()
		if p := c.client.run("drain", "s1"); p.wait() != 1 || !strings.Contains(p.stderr.String(), words) {
			t.Errorf("want a failure with %q, got %d: %s", words, p.wait(), &p.stderr)
		}
		if r := c.client.report(c.servers[0]); r.State != "serving" || r.LogicalBytes != 8*mib {
			t.Errorf("after the drain failed: %+v", r)
		}
	}
	expectRefusal("room for 8MiB is missing")
	d.stop()
	expectRefusal("room for 8MiB is missing")
	c.client.run("drain", "nobody").refuses("no such server", "memx status")

	// A writer that is only paused must find its volume as it left it.
	c.addServer("--quota", "3M")
	d = c.client.attach("v")
	d.pause()
	expectRefusal("is gone or paused")
	d.resume()
	if p := c.client.run("drain", "s1"); p.wait() != 1 || !strings.Contains(p.stderr.String(), "--quota") || c.client.report(c.servers[2]).LogicalBytes != 3*mib {
		t.Errorf("with a quota on the spare: %s%+v", &p.stderr, c.client.status())
	}
	d.expect(data, 0)
	c.client.expectState("healthy")

	c.addServer()
	c.client.run("drain", c.servers[0].host.MAC().String()).succeeds()
	c.client.run("drain", "s1", "--cancel").succeeds()
	c.client.awaitReport(c.servers[0], "is in use again", func(r serverReport) bool { return r.State == "serving" && r.LogicalBytes > 0 })
	d.expect(data, 0)
}

func TestAServerThatCannotDrainSavesOrIsToldToDrop(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{servers: 2})
	data, d := randomBytes(1, 2*mib), c.client.attach("v", "--size", "4M")
	d.write(data, 0)
	s := c.servers[0]
	for timeout, reason := range map[string]string{"1m": "is missing", "1h": "reason=\"a further signal", "200ms": "is over"} {
		s.args = append(s.args, "--drain-timeout="+timeout)
		s.restart()
		c.client.awaitReport(s, "has a copy", func(r serverReport) bool { return r.LogicalBytes == 2*mib })
		if s.signal(syscall.SIGTERM); timeout == "1h" {
			s.awaitLog("moving the pages away")
			s.signal(syscall.SIGTERM)
		}
		s.succeeds()
		s.awaitLog(reason)
		d.expect(data, 0)
	}
}
