package e2e

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
)

// healthReport spells out the JSON fields about room and missing servers.
type healthReport struct {
	Servers        []serverReport `json:"servers"`
	CapacityBytes  int64          `json:"capacity_bytes"`
	FreeBytes      int64          `json:"free_bytes"`
	MissingServers []struct {
		Name    string `json:"name"`
		MAC     string `json:"mac"`
		Volumes int    `json:"volumes"`
	} `json:"missing_servers"`
	Volumes []struct {
		State         string `json:"state"`
		Writer        string `json:"writer"`
		StoredBytes   int64  `json:"stored_bytes"`
		RepairBlocked string `json:"repair_blocked"`
	} `json:"volumes"`
}

func (h *host) awaitHealth(what string, holds func(r healthReport) bool) {
	h.t.Helper()
	eventually(h.t, func() error {
		var r healthReport
		must(h.t, json.Unmarshal([]byte(h.run("status", "--json").succeeds()), &r))
		if !holds(r) {
			return fmt.Errorf("want %s, got %+v", what, r)
		}
		return nil
	})
}

// awaitRepaired waits until every volume is healthy and the caretakers have left.
func (h *host) awaitRepaired() {
	h.t.Helper()
	h.awaitHealth("healthy, detached volumes", func(r healthReport) bool {
		for _, v := range r.Volumes {
			if v.State != "healthy" || v.Writer != "" {
				return false
			}
		}
		return len(r.Volumes) > 0
	})
}

// saysNo expects exit code 1, and some words on stderr.
func (p *process) saysNo(words ...string) {
	p.t.Helper()
	if code := p.wait(); code != 1 {
		p.t.Fatalf("%v exited with %d: %s", p, code, &p.stdout)
	}
	for _, word := range words {
		if !strings.Contains(p.stderr.String(), word) {
			p.t.Errorf("%v: %q lacks %q", p, &p.stderr, word)
		}
	}
}

func TestADetachedVolumeThatLosesAServerShowsItAndIsRepaired(t *testing.T) {
	t.Parallel()
	const series = `memx_server_volume_%s,volume="v"}`
	c := newCluster(t, clusterConfig{servers: 2})
	h, watched := c.client, c.addServer("--metrics=127.0.0.1:9585")
	data, key := randomBytes(1, 8*mib), filepath.Join(c.dir, "secret")
	h.run("keygen", key).succeeds()
	volumes := map[string][]string{"v": nil, "secret": {"--encrypt", key}}
	for name, flags := range volumes {
		d := h.attach(name, append([]string{"--size=16M", "--redundancy=2+1"}, flags...)...)
		d.write(data, 0)
		d.stop()
	}
	h.run("status", "--check").succeeds()
	h.awaitHealth("12 MiB for each volume, out of 3 GiB", func(r healthReport) bool {
		taken := r.CapacityBytes - r.FreeBytes
		return r.CapacityBytes == 3<<30 && taken >= 24*mib && taken < 25*mib && len(r.MissingServers) == 0 &&
			r.Volumes[0].StoredBytes == 12*mib && r.Volumes[1].StoredBytes == 12*mib
	})
	watched.host.awaitMetric(fmt.Sprintf(series, `state{server="s3",state="healthy"`), is(1))

	c.servers[0].kill()
	h.run("status", "--check").saysNo(`"v" is degraded`, "add one")
	h.awaitHealth("s1 missing", func(r healthReport) bool {
		return len(r.Servers) == 2 && len(r.MissingServers) == 1 && r.MissingServers[0].Name == "s1" && r.MissingServers[0].Volumes == 2 &&
			r.MissingServers[0].MAC == c.servers[0].host.MAC().String() && r.Volumes[0].RepairBlocked == "no-room"
	})
	watched.host.awaitMetric(fmt.Sprintf(series, `state{server="s3",state="degraded"`), is(1))
	watched.host.awaitMetric(fmt.Sprintf(series, `groups{server="s3",state="degraded"`), is(4))
	watched.host.awaitMetric(fmt.Sprintf(series, `repair_blocked{server="s3"`), is(1))
	watched.awaitLog("cannot be repaired")

	c.addServer()
	h.awaitRepaired()
	h.run("status", "--check").succeeds()
	watched.host.awaitMetric(fmt.Sprintf(series, `state{server="s3",state="healthy"`), is(1))

	c.servers[1].restart()
	h.awaitRepaired()
	watched.kill()
	for name, flags := range volumes {
		h.attach(name, flags...).expect(data, 0)
	}
}

func TestADryRunSaysWhetherAServerCanStop(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{servers: 3})
	h := c.client
	h.run("drain", "s1", "--dry-run").succeeds()
	h.run("drain", "s9", "--dry-run").saysNo("no such server")
	h.attach("v", "--size=32M", "--redundancy=2+1").write(randomBytes(1, 16*mib), 0)
	h.run("drain", "s1", "--dry-run").saysNo("loss of redundancy", `"v" needs room`)

	small := c.addServer("--quota=2M")
	h.run("drain", "s1", "--dry-run").saysNo("needs room")
	small.stop()

	c.addServer()
	eventually(t, func() error {
		if p := h.run("drain", "s1", "--dry-run"); p.wait() != 0 {
			return fmt.Errorf("with a spare: %s", &p.stderr)
		}
		return nil
	})
	if s := h.status().Servers[0]; s.State != "serving" || s.UsedBytes == 0 || strings.Contains(c.servers[0].stderr.String(), "draining") {
		t.Errorf("the dry run has changed the server: %+v", s)
	}
	h.run("drain", "s1").succeeds()
	h.run("drain", "s1", "--dry-run").succeeds()
	h.run("drain", "s2", "--dry-run").saysNo("needs room")
}
