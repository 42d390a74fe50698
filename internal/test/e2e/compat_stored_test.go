//go:build long

package e2e

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Each direction names the writer, and then the reader. The old release makes the keys.
func TestLongCompatibleVolumesOpenWhole(t *testing.T) {
	eachDirection(t, func(t *testing.T, from, to string) {
		c := newCluster(t, clusterConfig{program: oldBinary(t)})
		pageKey := filepath.Join(c.dir, "page-key")
		c.client.run("keygen", pageKey).succeeds()
		for _, program := range []string{from, to, from, to, from} {
			c.program = program
			c.addServer()
		}
		writer, reader := c.addHostWith(from), c.addHostWith(to)
		volumes := []struct {
			name         string
			create, open []string
		}{
			{name: "plain", create: []string{"--redundancy=4+1"}},
			{name: "mirror", create: []string{"--redundancy=1+1"}},
			{name: "two-parities", create: []string{"--redundancy=3+2"}},
			{name: "parity-log", create: []string{"--redundancy=4+1", "--parity-log"}},
			{name: "encrypted", create: []string{"--redundancy=4+1", "--encrypt", pageKey}, open: []string{"--encrypt", pageKey}},
		}
		// The second half is never written, and a part of the first is overwritten.
		want := aligned(16 * mib)
		copy(want, randomBytes(1, 8*mib))
		for _, volume := range volumes {
			d := writer.attach(volume.name, append(volume.create, "--size=16M")...)
			d.write(randomBytes(2, 8*mib), 0)
			d.write(want[:8*mib], 0)
			d.stop()
			d = reader.attach(volume.name, volume.open...)
			d.expect(want, 0)
			reader.expectNothingToRepair(volume.name)
			d.stop()
		}

		// Columns that miss writes leave stale marks in the map, and these have to be understood too.
		absent := c.servers[0].host
		disks := map[string]*disk{}
		for _, volume := range volumes {
			disks[volume.name] = writer.attach(volume.name, volume.open...)
		}
		absent.unplug()
		copy(want[mib:], randomBytes(3, 64*kib))
		copy(want[4*mib:], randomBytes(4, 6*mib))
		for _, d := range disks {
			d.write(want[mib:][:64*kib], mib)
			d.write(want[4*mib:][:6*mib], 4*mib)
			d.stop()
		}
		reader.awaitVolumeState("plain", "degraded")
		for _, volume := range volumes {
			disks[volume.name] = reader.attach(volume.name, volume.open...)
			disks[volume.name].expect(want, 0)
		}
		absent.plugIn()
		for name, d := range disks {
			d.expect(want, 0)
			reader.awaitVolumeState(name, "healthy")
			reader.expectNothingToRepair(name)
		}
		c.servers[1].kill()
		for _, d := range disks {
			d.expect(want, 0)
		}
	})
}

// The server that missed writes is back before the other release attaches, with pages that are old.
func TestLongCompatibleReaderNeverTrustsAServerThatMissedWrites(t *testing.T) {
	eachDirection(t, func(t *testing.T, from, to string) {
		c := newCluster(t, clusterConfig{servers: 3, program: from})
		want := randomBytes(1, 8*mib)
		d := c.client.attach("v", "--size=8M", "--redundancy=2+1")
		d.write(want, 0)
		c.servers[0].host.unplug()
		for offset := 0; offset < len(want); offset += 65 * pageBytes {
			page := want[offset:][:pageBytes]
			copy(page, randomBytes(2, pageBytes))
			d.write(page, int64(offset))
		}
		d.kill()
		c.servers[0].host.plugIn()

		reader := c.addHostWith(to)
		d = reader.attach("v", "--takeover")
		d.expect(want, 0)
		reader.awaitState("healthy")
		c.servers[1].kill()
		d.expect(want, 0)
	})
}

func TestLongCompatibleOverflowFile(t *testing.T) {
	eachDirection(t, func(t *testing.T, from, to string) {
		c := newCluster(t, clusterConfig{servers: 1, capacity: "4M", program: from})
		data, file := randomBytes(1, 12*mib), filepath.Join(c.dir, "overflow")
		d := c.client.attach("v", "--size=12M", "--redundancy=1+0", "--overflow", file)
		d.write(data, 0)
		c.client.awaitOverflowed(func(groups int64) bool { return groups >= 8 })
		d.stop()
		c.client.program = to
		c.client.attach("v", "--overflow", file).expect(data, 0)
	})
}

// leaveLog writes to a write-back cache and kills the client while the disk still lacks the data.
// The disk is written after a second, so on a slow machine that can take several tries.
func (h *host) leaveLog(image string, flags []string) (data []byte) {
	h.t.Helper()
	for seed := range byte(10) {
		data = randomBytes(seed, mib)
		d := h.attach("v", flags...)
		d.write(data, 0)
		d.kill()
		onDisk, err := os.ReadFile(image)
		must(h.t, err)
		if !bytes.HasPrefix(onDisk, data) {
			return data
		}
	}
	h.t.Fatal("the disk had the data each time")
	return nil
}

func TestLongCompatibleBackingStateAndLog(t *testing.T) {
	eachDirection(t, func(t *testing.T, from, to string) {
		c := newCluster(t, clusterConfig{servers: 3, program: from})
		image := filepath.Join(c.dir, "image")
		flags := []string{"--size=8M", "--redundancy=2+1", "--backing", image, "--cache=write-back", "--takeover"}
		data := c.client.leaveLog(image, flags)
		c.client.program = to
		d := c.client.attach("v", flags...)
		d.awaitLog("replayed the log")
		d.expect(data, 0)
		d.stop()
		c.client.program = from
		c.client.attach("v", flags...).expect(data, 0)
	})
}

// The servers are set up as the old package does it: by its configuration file, which names a spill-dir.
func TestLongCompatibleSavedLogsAndConfiguration(t *testing.T) {
	c := newCluster(t, clusterConfig{program: oldBinary(t)})
	packaged, err := os.ReadFile(filepath.Join(oldSources(t), "packaging/config.toml"))
	must(t, err)
	config, spill := filepath.Join(c.dir, "config.toml"), filepath.Join(c.dir, "spill")
	moved := strings.Replace(string(packaged), `"/var/lib/memx/spill"`, fmt.Sprintf("%q", spill), 1)
	if moved == string(packaged) {
		t.Fatalf("the old configuration names no spill-dir:\n%s", packaged)
	}
	must(t, os.WriteFile(config, []byte(moved), 0o600))
	for range 3 {
		c.addServer("--config", config, "--drain-timeout=0")
	}
	image := filepath.Join(c.dir, "image")
	flags := []string{"--size=8M", "--redundancy=2+1", "--backing", image, "--cache=write-back", "--takeover"}
	data := c.client.leaveLog(image, flags)
	for _, s := range c.servers {
		s.stop()
	}
	if saved, _ := filepath.Glob(spill + "/*/*.log"); len(saved) != len(c.servers) {
		t.Fatalf("the old servers saved %v", saved)
	}

	// The logs have to outlast a second restart too, which finds whatever the first made of them.
	for _, s := range c.servers {
		s.host.program = binary
		s.restart()
		s.stop()
		s.restart()
	}
	c.client.program = binary
	d := c.client.attach("v", append(flags, "--config", config)...)
	d.awaitLog("replayed the log")
	d.expect(data, 0)
}

// The examples in the old package's file are switched on, with paths of the test's own.
func TestLongCompatibleConfigurationExamples(t *testing.T) {
	c := newCluster(t, clusterConfig{})
	packaged, err := os.ReadFile(filepath.Join(oldSources(t), "packaging/config.toml"))
	must(t, err)
	var lines []string
	for line := range strings.Lines(string(packaged)) {
		if strings.HasPrefix(line, "# [") || strings.Contains(line, " = ") {
			line = strings.TrimPrefix(line, "# ")
		}
		lines = append(lines, line)
	}
	config, mount := filepath.Join(c.dir, "config.toml"), filepath.Join(c.dir, "mnt")
	paths := strings.NewReplacer("/etc/memx/key", c.keyFile, "/var/lib/memx", c.dir, "/mnt/scratch", mount)
	must(t, os.WriteFile(config, []byte(paths.Replace(strings.Join(lines, ""))), 0o600))

	s := c.addServer("--config", config)
	if !strings.Contains(s.host.scrape(), "memx_server_used_bytes") {
		t.Error("the server has no metrics")
	}
	if status := c.client.run("status", "--config", config); !strings.Contains(status.succeeds(), "rack1") || status.stderr.String() != "" {
		t.Errorf("status says:\n%s%s", &status.stdout, &status.stderr)
	}
	d := c.client.attach("scratch", "--config", config, "--redundancy=1+0")
	if mounts := d.mounts(); len(mounts) != 1 || mounts[0].Mountpoint != mount || d.sizeBytes() != 16<<30 {
		t.Errorf("the volume has %d bytes, and the mounts %+v", d.sizeBytes(), mounts)
	}
	d.stop()
}
