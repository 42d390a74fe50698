package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/memx/memx/internal/host/cgroup"
)

func eachReloadPath(t *testing.T, test func(t *testing.T, c *cluster)) {
	for _, datapath := range []string{"xdp", "tc", "user"} {
		t.Run(datapath, func(t *testing.T) { test(t, newCluster(t, clusterConfig{datapath: datapath})) })
	}
}

// upgradeUnnoticed reports whether the writers took a reload in silence, or its pause was
// so long that the machine must have been busy.
func (s *installed) upgradeUnnoticed(v *victim, neighbour *disk) bool {
	logged := []int{len(v.stderr.String()), len(neighbour.stderr.String())}
	v.underLoad(s.upgrade)()
	pauses := regexp.MustCompile(`paused=(\S+)`).FindAllStringSubmatch(s.stderr.String(), -1)
	paused, err := time.ParseDuration(pauses[len(pauses)-1][1])
	must(s.t, err)
	log := v.stderr.String()[logged[0]:] + neighbour.stderr.String()[logged[1]:]
	if strings.Contains(log, deadLog) {
		s.t.Fatalf("a writer has given a server up:\n%s", log)
	}
	return paused > 100*time.Millisecond || !strings.Contains(log, "stopped answering") && !strings.Contains(log, rebuiltLog)
}

func TestReloadUnderLoad(t *testing.T) {
	eachReloadPath(t, func(t *testing.T, c *cluster) {
		s := c.addInstalled(`capacity = "1G"`, asTheUnitRuns...)
		other := c.addServer()
		v := c.newVictim("1+1")
		neighbour, data := s.host.attach("beside", "--size", "8M", "--redundancy", "1+1"), randomBytes(3, 4*mib)
		neighbour.write(data, 0)
		hooks, program := s.host.hooks(), s.host.programID()

		// A busy machine can starve a server at any moment, but hardly in each of several reloads.
		for tries := 1; !s.upgradeUnnoticed(v, neighbour); tries++ {
			if tries == 5 {
				t.Fatal("a writer noticed every reload")
			}
		}
		neighbour.expect(data, 0)
		if now := s.host.hooks(); !slices.Equal(now, hooks) || s.readProc("comm") != "memx" || strings.Count(s.stdout.String(), "\n") != 1 {
			t.Errorf("%q has %v on the interface, had %v, and has printed %q", s.readProc("comm"), now, hooks, &s.stdout)
		}
		eventually(t, func() error {
			if now := s.host.programID(); c.datapath != "user" && (now == program || now == 0) {
				return fmt.Errorf("BPF program %d is on the interface, after %d", now, program)
			}
			return nil
		})

		v.host.awaitVolumeState("v", "healthy")
		v.host.awaitVolumeState("beside", "healthy")
		before := c.client.report(s.server)
		other.kill()
		v.expectWitness()
		neighbour.expect(data, 0)
		if after := c.client.report(s.server); c.datapath != "user" && after.ReadsKernel <= before.ReadsKernel {
			t.Errorf("the new program answers no read: %+v", after)
		}
	})
}

// It is not parallel, since other tests look for cgroups that are left.
func TestReloadsLeakNothingAndAKillFreesAll(t *testing.T) {
	eachReloadPath(t, func(t *testing.T, c *cluster) {
		const heldBytes = 96 * mib
		group, err := cgroup.New(1024*mib, 0)
		must(t, err)
		t.Cleanup(func() { must(t, group.Remove()) })
		s := c.addInstalled(`name = "s1"`+"\n"+`metrics = "127.0.0.1:9585"`, group.Command(asTheUnitRuns...).Args...)
		d, data := c.client.attach("v", "--size=1G", "--redundancy=1+0"), randomBytes(1, heldBytes)
		d.write(data, 0)
		d.stop()

		// settled waits for the helpers to end, the pages to be mapped and the program to be replaced.
		settled := func(check func() error) {
			t.Helper()
			eventually(t, func() error {
				mappedKiB := s.figure("RssShmem") + s.figure("RssFile")
				if left := children(s.cmd.Process.Pid); len(left) > 0 || mappedKiB < heldBytes/kib || s.figure("TracerPid") != 0 {
					return fmt.Errorf("the server has the children %v, and %d KiB mapped", left, mappedKiB)
				}
				return check()
			})
		}
		fresh, usedBytes := s.descriptors(), group.UsedBytes()
		for range 4 {
			s.upgrade()
		}
		settled(func() error {
			// The binaries are in the page cache of the test, which wrote them.
			if now, used := s.descriptors(), group.UsedBytes(); len(now) > len(fresh) || used > usedBytes+16*mib {
				return fmt.Errorf("%d bytes and %v have become %d and %v", usedBytes, fresh, used, now)
			}
			return nil
		})
		if s.figure("VmLck") < heldBytes/kib || s.readProc("oom_score_adj") != "1000" {
			t.Errorf("%d KiB are locked, and the OOM score is %s", s.figure("VmLck"), s.readProc("oom_score_adj"))
		}
		s.host.awaitMetric(`memx_server_used_bytes{server="s1"}`, is(heldBytes))
		s.host.run("server", "--capacity=8M").refuses("already runs")
		c.addHost().run("server", "--capacity=8M", "--name=s1", "--state-dir", s.host.stateDir).refuses("another server")

		// The slabs that were inherited are given back, and new ones are taken.
		d = c.client.attach("v")
		d.expect(data, 0)
		tool(t, "blkdiscard", "--force", d.path)
		awaitAtMost := func(bytes int64) {
			t.Helper()
			eventually(t, func() error {
				if used := group.UsedBytes(); used > bytes {
					return fmt.Errorf("the cgroup uses %d bytes, want at most %d", used, bytes)
				}
				return nil
			})
		}
		awaitAtMost(usedBytes - heldBytes*2/3)
		d.write(data, heldBytes)
		s.upgrade()
		d.expect(data, heldBytes)
		d.stop()

		if s.host.hasClsact() {
			return // before Linux 6.6 the filter, and the memory, stay until the next start
		}
		s.kill()
		if hooks := s.host.hooks(); len(hooks) > 0 {
			t.Errorf("kill -9 left %v", hooks)
		}
		awaitAtMost(16 * mib)
	})
}

func TestTheOldBinaryGoesOnIfTheNewCannotTakeOver(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{})
	const config = "capacity = \"64M\"\n"
	s := c.addInstalled(config)
	d, data := c.client.attach("v", "--size=8M", "--redundancy=1+0"), randomBytes(1, 4*mib)
	d.write(data, 0)
	running, err := os.Stat(s.proc("exe"))
	must(t, err)
	good := memxBinary(t)
	other, err := os.ReadFile("/bin/true")
	must(t, err)
	key, err := os.ReadFile(c.keyFile)
	must(t, err)
	taken := s.host.attach("taken", "--size=8M", "--redundancy=1+0", "--metrics=127.0.0.1:9585")

	for _, failure := range []struct {
		reason string
		cause  func()
	}{
		{"no such file", func() { must(t, os.Remove(s.path)) }},
		{"permission denied", func() { must(t, os.Chmod(s.path, 0o644)) }},
		{"not a binary program", func() { s.install(nil) }},
		{"not a binary program", func() { s.install([]byte("#!/bin/sh\nsleep 100\n")) }},
		{"it ", func() { s.install(good[:len(good)/4]) }}, // the kernel refuses it, or it crashes
		{"not memx", func() { s.install(other) }},
		{"line 2", func() { s.configure("capacity = ") }},
		{"--name has changed", func() { s.configure(config + `name = "other"`) }},
		{"--ethertype has changed", func() { s.configure(config + `ethertype = "0x88b6"`) }},
		{"--reserve", func() { s.configure(config + `reserve = "1G"`) }},
		{"the key has changed", func() {
			must(t, os.Remove(c.keyFile))
			c.client.run("keygen", c.keyFile).succeeds()
		}},
		// Only the binary that has been executed finds this out, and it has to go back.
		{"address already in use", func() { s.configure(config + `metrics = "127.0.0.1:9585"`) }},
	} {
		s.install(good)
		failure.cause()
		s.expectRefusal(failure.reason)
		if now, err := os.Stat(s.proc("exe")); err != nil || !os.SameFile(now, running) {
			t.Fatalf("after %q another binary runs (%v)", failure.reason, err)
		}
		s.configure(config)
		must(t, os.WriteFile(c.keyFile, key, 0o600))
		d.expect(data, 0)
	}
	if !regexp.MustCompile(`address already in use.* paused=`).MatchString(s.stderr.String()) {
		t.Error("no reload failed after its exec")
	}

	taken.stop()
	s.configure("capacity = \"128M\"\nmetrics = \"127.0.0.1:9585\"\nname = \"" + c.client.report(s.server).Name + `"`)
	s.upgrade()
	d.expect(data, 0)
	c.client.awaitReport(s.server, "has the new capacity", func(r serverReport) bool { return r.CapacityBytes == 128*mib })
	if !strings.Contains(s.host.scrape(), "memx_server_used_bytes") {
		t.Error("the new address has no metrics")
	}
}

func TestReloadFollowsALinkThatWasReplaced(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{datapath: "user"})
	dir := t.TempDir()
	first := filepath.Join(dir, "memx")
	must(t, os.Symlink(binary, first))
	// The wrapper runs the link in place of the path that it is given.
	s := c.addInstalled(`capacity = "8M"`, "sh", "-c", `shift; exec "$0" "$@"`, first)
	must(t, errors.Join(os.Remove(first), os.Symlink(s.path, first)))
	s.upgrade()
}

// reloadMoments say when a reload has come to each of its steps.
func reloadMoments(s *installed) map[string]func() bool {
	logs := func(text string) func() bool {
		return func() bool { return strings.Contains(s.stderr.String(), text) }
	}
	return map[string]func() bool{
		"at once":      func() bool { return true },
		"while asking": logs("msg=reloading"),
		"at the pause": func() bool { return s.figure("TracerPid") != 0 || s.runsInstalled() },
		"in the exec":  s.runsInstalled,
		"when done":    logs(reloadedLog),
	}
}

// signalAt starts a reload, and sends another signal at one of its moments.
func (s *installed) signalAt(moment string, signal syscall.Signal) {
	s.t.Helper()
	s.install(memxBinary(s.t))
	hasCome := reloadMoments(s)[moment]
	s.signal(syscall.SIGUSR2)
	for deadline := time.Now().Add(patience); !hasCome(); time.Sleep(100 * time.Microsecond) {
		if time.Now().After(deadline) {
			s.t.Fatalf("the reload never came to be %s", moment)
		}
	}
	s.signal(signal)
}

func TestAStopInTheMidstOfAReloadIsOrderly(t *testing.T) {
	t.Parallel()
	for moment := range reloadMoments(&installed{}) {
		t.Run(moment, func(t *testing.T) {
			c := newCluster(t, clusterConfig{datapath: "user"})
			s := c.addInstalled("capacity = \"64M\"\nname = \"s1\"")
			d, data := c.client.attach("v", "--size=8M", "--redundancy=1+0"), randomBytes(1, mib)
			d.write(data, 0)
			d.stop()
			s.signalAt(moment, syscall.SIGTERM)
			s.succeeds()
			s.host.run("server", "--capacity=64M", "--name=s1", "--datapath=user").firstLine()
			c.client.attach("v").expect(data, 0)
		})
	}
}

func TestASecondReloadSignalIsKept(t *testing.T) {
	t.Parallel()
	for _, moment := range []string{"while asking", "in the exec"} {
		s := newCluster(t, clusterConfig{datapath: "user"}).addInstalled(`capacity = "8M"`)
		s.signalAt(moment, syscall.SIGUSR2)
		eventually(t, func() error {
			if count := strings.Count(s.stderr.String(), reloadedLog); count != 2 {
				return fmt.Errorf("with a second signal %s there were %d reloads", moment, count)
			}
			return nil
		})
		s.signal(syscall.SIGTERM)
		for deadline := time.Now().Add(patience); s.running() && time.Now().Before(deadline); time.Sleep(100 * time.Microsecond) {
			_ = s.cmd.Process.Signal(syscall.SIGUSR2) // fails once it has stopped
		}
		s.succeeds()
	}
}

func TestReloadNeedsADescriptorForEachSlab(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{datapath: "tc", mtu: 9000})
	s := c.addInstalled(`capacity = "1G"`, "prlimit", "--nofile=64")
	d, data := c.client.attach("v", "--size=1G", "--redundancy=1+0"), randomBytes(1, 160*mib)
	d.write(data, 0)
	s.expectRefusal("LimitNOFILE")
	d.expect(data, 0)
}
