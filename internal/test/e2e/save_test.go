package e2e

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/cgroup"
)

const (
	cannotStopLog = "cannot stop"
	notServedLog  = "a saved file is not served"
)

func (s *server) filesEndingIn(suffix string) []string {
	files, err := filepath.Glob(filepath.Join(s.host.stateDir, "*", "*"+suffix))
	must(s.t, err)
	return files
}

func (s *server) onlySavedVolume() string {
	s.t.Helper()
	files := s.filesEndingIn(".volume")
	if len(files) != 1 {
		s.t.Fatalf("%v has saved %v", s.process, files)
	}
	return files[0]
}

// stopAtOnce is a reboot's first half.
func stopAtOnce(servers ...*server) {
	for _, s := range servers {
		s.signal(syscall.SIGTERM)
	}
	for _, s := range servers {
		s.succeeds()
	}
}

// moveToNewHost gives a stopped server a new MAC address.
func (c *cluster) moveToNewHost(s *server) {
	stateDir := s.host.stateDir
	s.host = c.addHost()
	s.host.useStateDir(stateDir)
}

func (h *host) useStateDir(dir string) {
	h.stateDir, h.env = dir, append(h.env, "MEMX_STATE_DIR="+dir)
}

// mountSmallStateDir returns a function that changes the filesystem. Root ignores a directory's mode.
func (h *host) mountSmallStateDir(size string) (remount func(flags uintptr, size string)) {
	dir := h.stateDir
	must(h.t, os.Mkdir(dir, 0o700))
	must(h.t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size="+size))
	h.t.Cleanup(func() { must(h.t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return func(flags uintptr, size string) {
		h.t.Helper()
		eventually(h.t, func() error { return unix.Mount("", dir, "", unix.MS_REMOUNT|flags, "size="+size) })
	}
}

func (c *cluster) addServerOn(h *host, flags ...string) *server {
	s := &server{host: h, args: append([]string{"server", "--capacity=256M"}, flags...)}
	c.servers = append(c.servers, s)
	s.restart()
	return s
}

// detachedVolume makes volume "v", and returns what it holds.
func (c *cluster) detachedVolume(redundancy string, sizeBytes int) []byte {
	data, d := randomBytes(1, sizeBytes), c.client.attach("v", "--size=256M", "--redundancy="+redundancy)
	d.write(data, 0)
	d.stop()
	return data
}

func TestADetachedVolumeOutlivesARollingRestart(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{servers: 2})
	data := c.detachedVolume("1+1", 8*mib)
	for _, s := range c.servers {
		s.stop()
		file, err := os.ReadFile(s.onlySavedVolume())
		must(t, err)
		if bytes.Contains(file, data[:64]) {
			t.Error("the file is not encrypted")
		}
		s.restart()
	}
	c.client.awaitState("healthy")
	c.client.attach("v").expect(data, 0)
	for _, s := range c.servers {
		if files := s.filesEndingIn(".volume"); len(files) > 0 {
			t.Errorf("%v can go out of date", files)
		}
	}
}

func TestAnAttachedVolumeOutlivesRestartsThatMoveNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{})
	c.addServer("--drain-timeout=1ms")
	c.addServer("--drain-timeout=1ms")
	v := c.newVictim("2+0")
	v.underLoad(func() {
		for _, s := range c.servers {
			s.stop()
			s.restart()
		}
	})()
	stopAtOnce(c.servers...)
	for _, s := range c.servers {
		c.moveToNewHost(s)
		s.restart()
	}
	v.expectWitness()
	v.expectCleanScrub()
}

// The servers have no names and share a state directory, as the namespaces of one host do.
func TestAClusterIsRebootedWithNewAddressesAndThenLosesPower(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{})
	for range 3 {
		h := c.addHost()
		h.useStateDir(filepath.Join(c.dir, "shared"))
		c.addServerOn(h)
	}
	names := func() (names []string) {
		for _, s := range c.servers {
			names = append(names, strings.Fields(s.firstLine())[0])
		}
		return slices.Sorted(slices.Values(names))
	}
	before, data := names(), c.detachedVolume("2+1", 8*mib)
	stopAtOnce(c.servers...)
	for range 2 { // the second time they are killed
		for _, s := range c.servers {
			s.kill()
		}
		for _, s := range c.servers {
			c.moveToNewHost(s)
			s.restart()
		}
	}
	if after := names(); !slices.Equal(after, before) || len(slices.Compact(after)) != 3 {
		t.Errorf("%v became %v", before, after)
	}
	c.client.attach("v").expect(data, 0)
}

func TestAServerThatCanNeitherMoveNorSaveKeepsServing(t *testing.T) {
	t.Parallel()
	for reason, flags := range map[string]uintptr{"no space left": 0, "read-only file system": unix.MS_RDONLY} {
		t.Run(reason, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, clusterConfig{})
			h := c.addHost()
			remount := h.mountSmallStateDir("1M")
			remount(flags, "1M") // so its directory cannot even be made
			s := c.addServerOn(h, "--name=s1", "--drain-timeout=100ms")
			data, d := randomBytes(1, 4*mib), c.client.attach("v", "--size=8M", "--redundancy=1+0")
			d.write(data, 0)
			s.signal(syscall.SIGTERM)
			s.awaitLog(cannotStopLog)
			s.awaitLog(reason)
			d.write(data, 4*mib)
			d.stop()
			if !s.running() {
				t.Fatal("it has stopped")
			}
			remount(0, "16M")
			s.succeeds()
			s.restart()
			c.client.attach("v").expect(slices.Concat(data, data), 0)
		})
	}
}

func TestOnlyAFurtherSignalOrNoTimeoutDropsACopy(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{})
	s := c.addServer("--state-dir=", "--drain-timeout=100ms")
	c.detachedVolume("1+0", mib)
	s.signal(syscall.SIGTERM)
	s.awaitLog(cannotStopLog)
	s.stop()
	s.awaitLog("neither moved nor saved; their volumes")

	s = c.addServer("--drain-timeout=0")
	c.detachedVolume("1+0", mib)
	s.stop()
	s.restart()
	c.client.expectVolumes(0)
}

func TestAFileInAReadOnlyDirectoryIsNeverOutdated(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{servers: 2})
	h := c.addHost()
	remount := h.mountSmallStateDir("16M")
	s := c.addServerOn(h, "--name=s3", "--drain-timeout=1ms")
	c.detachedVolume("2+1", 4*mib)
	s.stop()
	remount(unix.MS_RDONLY, "16M")
	s.restart()
	later, d := randomBytes(2, 4*mib), c.client.attach("v")
	d.write(later, 0)
	s.awaitLog("stays out of its volume")
	if r := c.client.report(s); r.WritesKernel+r.WritesUser > 0 || r.LogicalBytes != 2*mib {
		t.Errorf("the server is %+v", r)
	}
	s.restart()
	remount(0, "16M")
	c.client.awaitState("healthy")
	c.servers[0].kill()
	d.expect(later, 0)
}

// killWhileSaving stops a server, and kills it at its first write. It reports whether that left half a file.
func (s *server) killWhileSaving(name string) bool {
	events, err := unix.InotifyInit1(unix.IN_CLOEXEC)
	must(s.t, err)
	defer unix.Close(events)
	_, err = unix.InotifyAddWatch(events, filepath.Join(s.host.stateDir, name), unix.IN_MODIFY)
	must(s.t, err)
	s.signal(syscall.SIGTERM)
	eventually(s.t, func() error {
		if ready, err := unix.Poll([]unix.PollFd{{Fd: int32(events), Events: unix.POLLIN}}, 1000); ready <= 0 {
			return fmt.Errorf("nothing has been written (%w)", err)
		}
		return nil
	})
	_ = s.cmd.Process.Kill() // it may have finished
	s.wait()
	return len(s.filesEndingIn(".draft")) > 0
}

func TestAKillWhileSavingIsOnlyAKill(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{servers: 2})
	s := c.addServer("--drain-timeout=1ms")
	data := c.detachedVolume("2+1", 96*mib)
	for tries := 1; !s.killWhileSaving("s3"); tries++ {
		if tries == 10 {
			t.Fatal("each save was over before the kill")
		}
		s.restart()
		d := c.client.attach("v") // this outdates the file, so that the next stop saves again
		c.client.awaitState("healthy")
		d.stop()
	}
	s.restart()
	if drafts := s.filesEndingIn(".draft"); len(drafts) > 0 || strings.Contains(s.stderr.String(), notServedLog) {
		t.Errorf("half a file is left: %v", drafts)
	}
	d := c.client.attach("v")
	c.client.awaitState("healthy")
	c.servers[0].kill()
	d.expect(data, 0)
}

func TestAFileThatIsNotWholeOrNotItsOwnIsKeptAndNotServed(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{})
	for range 3 {
		c.addServer("--drain-timeout=1ms")
	}
	s, other := c.servers[0], c.servers[1]
	data := c.detachedVolume("2+1", 2*mib)
	stopAtOnce(c.servers...)
	path := s.onlySavedVolume()
	whole, err := os.ReadFile(path)
	must(t, err)
	foreign, err := os.ReadFile(other.onlySavedVolume())
	must(t, err)
	flipped := slices.Clone(whole)
	flipped[len(whole)/2] ^= 1
	otherKey := filepath.Join(c.dir, "other-key")
	c.client.run("keygen", otherKey).succeeds()
	for _, each := range []struct {
		file        []byte
		key, reason string
	}{
		{whole, otherKey, "another cluster key"},
		{foreign, c.keyFile, "s2"},
		{whole[:len(whole)-1], c.keyFile, "cut short"},
		{nil, c.keyFile, "cut short"},
		{flipped, c.keyFile, "damaged"},
	} {
		must(t, os.WriteFile(path, each.file, 0o600))
		p := s.host.run(append(s.args, "--key", each.key)...)
		p.firstLine()
		p.awaitLog(notServedLog)
		p.awaitLog(each.reason)
		if volumes := c.client.status("--key", each.key).Volumes; len(volumes) > 0 {
			t.Errorf("a file that is %s gave %+v", each.reason, volumes)
		}
		p.stop()
		s.onlySavedVolume()
	}
	for _, each := range c.servers {
		each.restart()
	}
	d := c.client.attach("v")
	d.expect(data, 0)
	c.client.awaitState("healthy")
	if kept, _ := os.ReadFile(strings.TrimSuffix(path, ".volume") + ".outdated"); !bytes.Equal(kept, flipped) {
		t.Errorf("the damaged file was not set aside: %v", s.filesEndingIn(""))
	}
}

func TestAFileFromABackupGivesNoOldBytes(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{servers: 2})
	s := c.addServer("--drain-timeout=1ms")
	c.detachedVolume("2+1", 4*mib)
	s.stop()
	path := s.onlySavedVolume()
	backup, err := os.ReadFile(path)
	must(t, err)
	s.restart()
	later, d := randomBytes(2, 4*mib), c.client.attach("v")
	d.write(later, 0)
	d.stop()
	s.stop()
	must(t, os.WriteFile(path, backup, 0o600))
	s.restart()
	d = c.client.attach("v")
	d.expect(later, 0)
	c.client.awaitState("healthy")
	c.servers[0].kill()
	d.expect(later, 0)
}

// It is not parallel, since other tests look for cgroups that are left.
func TestARestoreThatDoesNotFitSaysSoAndLosesNothing(t *testing.T) {
	c := newCluster(t, clusterConfig{mtu: 9000})
	s := c.addServer("--drain-timeout=1ms")
	data := c.detachedVolume("1+0", 160*mib)
	s.stop()
	s.host.run("server", "--name=s1", "--log-level=warn", "--capacity=64M").refuses("does not fit", "raise --capacity")
	group, err := cgroup.New(160*mib, 0)
	must(t, err)
	t.Cleanup(func() { must(t, group.Remove()) })
	s.host.startIn(group, binary, "server", "--name=s1", "--log-level=warn", "--reserve=128M").refuses("does not fit", "--reserve")
	s.host.startIn(group, binary, "server", "--name=s1", "--log-level=warn", "--reserve=1M").refuses("too little memory", "cgroup")
	s.restart()
	c.client.attach("v").expect(data, 0)
}

func TestAServerThatIsNotRootStartsWithoutItsStateDirectory(t *testing.T) {
	t.Parallel()
	h := newCluster(t, clusterConfig{}).client
	dir, err := os.MkdirTemp(filepath.Dir(binary), "state") //nolint:usetesting // that user cannot reach t.TempDir
	must(t, err)
	must(t, os.Chmod(dir, 0o755))
	start := func(name string) *process {
		cmd := command([]string{"MEMX_IFACE=eth0", "MEMX_INSECURE=true"}, "server", "--capacity=8M", "--datapath=user", "--state-dir", dir, "--name", name, "--log-level=warn")
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: 65534, Gid: 65534}
		cmd.SysProcAttr.AmbientCaps = []uintptr{unix.CAP_NET_RAW}
		return startProcess(t, h.Host, cmd)
	}
	p := start("new")
	p.firstLine()
	p.awaitLog("cannot save")
	p.stop()

	// It cannot tell whether it would outdate a file in there.
	must(t, os.Mkdir(filepath.Join(dir, "roots"), 0o700))
	if p := start("roots"); p.wait() != 1 || !strings.Contains(p.stderr.String(), "cannot look for saved volumes") {
		t.Errorf("got %s", &p.stderr)
	}
	h.run("server", "--state-dir", binary).refuses("not a directory", "--state-dir")
}

func TestAVolumeThatWasRemovedWhileAServerWasStoppedStaysRemoved(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{})
	for range 3 {
		c.addServer("--drain-timeout=1ms")
	}
	c.detachedVolume("2+1", mib)
	late := c.servers[0]
	late.stop()
	c.client.run("volume", "rm", "v", "--force").succeeds()
	stopAtOnce(c.servers[1:]...)
	for _, s := range c.servers {
		s.restart()
	}
	late.awaitLog("volume removed")
	if files := late.filesEndingIn(".volume"); len(files) > 0 {
		t.Errorf("%v would bring it back", files)
	}
	c.client.expectVolumes(0)
}
