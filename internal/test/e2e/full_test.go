package e2e

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/server/table"
	"github.com/memx/memx/internal/units"
)

const tooLargeWarning = "larger than the room"

// thinMount is a filesystem that is much larger than its three servers.
type thinMount struct {
	*cluster
	disk       *disk
	dir        string
	flags      []string
	random     *rand.ChaCha8
	quotaBytes int64 // on each server, or 0
	// kept is the files that were synced and must stay.
	kept map[string][]byte
}

type thinConfig struct {
	size, quota string
	flags       []string
}

func newThinMount(t *testing.T, config thinConfig) *thinMount {
	c := newCluster(t, clusterConfig{capacity: "48M", mtu: 9000})
	for range 3 {
		if config.quota == "" {
			c.addServer()
		} else {
			c.addServer("--quota", config.quota)
		}
	}
	m := &thinMount{cluster: c, dir: filepath.Join(c.dir, "mnt"), random: rand.NewChaCha8([32]byte{1}), kept: map[string][]byte{}}
	m.flags = append([]string{"--size", cmp.Or(config.size, "1G"), "--mount", m.dir}, config.flags...)
	var err error
	m.quotaBytes, err = units.ParseSize(cmp.Or(config.quota, "0"))
	must(t, err)
	m.attach()
	m.keep(mib)
	return m
}

func (m *thinMount) attach() {
	m.t.Helper()
	m.disk = m.client.attach("v", m.flags...)
}

func (m *thinMount) fresh(size int) []byte {
	data := aligned(size)
	_, _ = m.random.Read(data)
	return data
}

// keep writes and syncs a file that has to fit.
func (m *thinMount) keep(size int) {
	m.t.Helper()
	path, data := filepath.Join(m.dir, fmt.Sprint("kept", len(m.kept))), m.fresh(size)
	file, err := os.Create(path)
	must(m.t, err)
	must(m.t, errors.Join(writeAndSync(file, data, 0), file.Close()))
	m.kept[path] = data
}

func (m *thinMount) sync() error {
	dir, err := os.Open(m.dir)
	if err != nil {
		return err
	}
	return errors.Join(unix.Syncfs(int(dir.Fd())), dir.Close())
}

// A filler writes far more than fits under a directory, and returns the first error.
type filler func(m *thinMount, dir string) error

func oneFile(flags int) filler {
	return func(m *thinMount, dir string) error {
		file, err := os.OpenFile(filepath.Join(dir, "big"), os.O_CREATE|os.O_WRONLY|flags, 0o600)
		for i := 0; i < 160 && err == nil; i++ {
			_, err = file.Write(m.fresh(mib))
		}
		return errors.Join(cmp.Or(err, file.Sync()), file.Close())
	}
}

// smallFiles goes on after an error, as cp and tar do.
func smallFiles(m *thinMount, dir string) (first error) {
	for i := range 8000 {
		below := filepath.Join(dir, fmt.Sprint(i/10))
		first = cmp.Or(first, os.MkdirAll(below, 0o700), os.WriteFile(filepath.Join(below, fmt.Sprint(i)), m.fresh(1+i%8*5*kib), 0o600))
	}
	return cmp.Or(first, m.sync())
}

// directories fills the cluster with nothing but metadata.
func directories(_ *thinMount, dir string) (err error) {
	for i := 0; i < 60000 && err == nil; i++ {
		err = os.MkdirAll(filepath.Join(dir, fmt.Sprint(i/200), fmt.Sprint(i)), 0o700)
	}
	return err
}

func (m *thinMount) fill(fill filler) {
	m.t.Helper()
	dir := filepath.Join(m.dir, "fill")
	must(m.t, os.Mkdir(dir, 0o700))
	// The loop driver turns some ENOSPC into EIO.
	if err := fill(m, dir); !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EIO) {
		m.t.Fatalf("filling gave %v", err)
	}
	_ = m.sync() // it reports the same failure
	m.expectSound()
}

// empty deletes what fill wrote. The inode tables and the journal keep some memory.
func (m *thinMount) empty() {
	m.t.Helper()
	full := m.client.status().total()
	// A quota counts each column as a whole MiB, however little of it is written.
	columns := full.IndexBytes / table.RecordBytes
	if full.UsedBytes < 48*mib && (m.quotaBytes == 0 || columns*mib < 2*m.quotaBytes) {
		m.t.Errorf("the servers hold only %d bytes in %d columns of a full filesystem", full.UsedBytes, columns)
	}
	must(m.t, os.RemoveAll(filepath.Join(m.dir, "fill")))
	must(m.t, m.sync())
	m.keep(mib)
	if slices.Contains(m.flags, "--parity-log") {
		m.expectRoomFor(24 * mib) // a log cleans dead pages away only when it needs their room
	} else {
		m.client.awaitUsedAtMost(40 * mib)
	}
	m.expectSound()
}

// expectRoomFor waits until a file of some size can be written and synced, and deletes it again.
func (m *thinMount) expectRoomFor(size int) {
	m.t.Helper()
	path, data := filepath.Join(m.dir, "trial"), m.fresh(size)
	eventually(m.t, func() error {
		file, err := os.Create(path)
		if err != nil {
			return err
		}
		return errors.Join(writeAndSync(file, data, 0), file.Close(), os.Remove(path))
	})
	_ = m.sync() // it reports the trials that failed
}

func (m *thinMount) expectSound() {
	m.t.Helper()
	count, err := os.ReadFile(filepath.Join("/sys/fs/ext4", filepath.Base(m.disk.path), "errors_count"))
	must(m.t, err)
	if string(count) != "0\n" {
		m.t.Fatalf("ext4 has counted errors: %s", count)
	}
	// Only a journal that works takes this.
	dir, err := os.Open(m.dir)
	must(m.t, err)
	must(m.t, errors.Join(dir.Chmod(0o755), dir.Sync(), dir.Close()))
}

// finish reads everything back with no cache in the way.
func (m *thinMount) finish() {
	m.t.Helper()
	m.disk.stop()
	raw := m.client.attach("v")
	if output := tool(m.t, "e2fsck", "-fn", raw.path); strings.Contains(output, "? no") || strings.Contains(output, "Warning") {
		m.t.Errorf("e2fsck has complaints:\n%s", output)
	}
	raw.stop()
	m.attach()
	for path, want := range m.kept {
		if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
			m.t.Errorf("%s has changed (%v)", path, err)
		}
	}
	m.disk.stop()
}

func (m *thinMount) fillAndEmpty(fillers ...filler) {
	m.t.Helper()
	for _, fill := range fillers {
		m.fill(fill)
		m.empty()
	}
}

func TestDeletingFreesAFullCluster(t *testing.T) {
	t.Parallel()
	buffered, direct := oneFile(0), oneFile(unix.O_DIRECT)
	for name, each := range map[string]struct {
		thinConfig
		fillers []filler
	}{
		"1+1":           {thinConfig{flags: []string{"--redundancy=1+1"}}, []filler{buffered, directories}},
		"2+1 no buffer": {thinConfig{flags: []string{"--redundancy=2+1", "--write-buffer=0"}}, []filler{direct, smallFiles}},
		"2+1 quota":     {thinConfig{quota: "32M", flags: []string{"--redundancy=2+1"}}, []filler{smallFiles, buffered}},
	} {
		t.Run(name, func(t *testing.T) {
			m := newThinMount(t, each.thinConfig)
			m.disk.awaitLog(tooLargeWarning)
			m.fillAndEmpty(each.fillers...)
			m.finish()
		})
	}
}

func TestAFullFilesystemIsReplayedAndEmptiedByTheNextAttach(t *testing.T) {
	t.Parallel()
	m := newThinMount(t, thinConfig{})
	m.fill(smallFiles)
	m.disk.kill()
	m.attach()
	m.expectSound()
	m.disk.stop()
	m.attach()
	m.empty()
	m.finish()
}

func TestAFilesystemOutlivesAnotherVolumeThatFillsTheCluster(t *testing.T) {
	t.Parallel()
	m := newThinMount(t, thinConfig{flags: []string{"--redundancy=2+1"}})
	doomed := filepath.Join(m.dir, "doomed")
	must(t, os.WriteFile(doomed, m.fresh(24*mib), 0o600))
	must(t, m.sync())
	other := m.addHost().attach("other", "--size=1G", "--redundancy=2+1")
	err := other.use(func(file *os.File) (err error) {
		for i := 0; i < 160 && err == nil; i++ {
			_, err = file.Write(m.fresh(mib))
		}
		return err
	})
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling gave %v", err)
	}
	full := m.client.status().total().UsedBytes
	m.expectSound()
	must(t, os.Remove(doomed))
	must(t, m.sync())
	m.client.awaitUsedAtMost(full - 32*mib)
	m.keep(mib)
	m.finish()
}

func TestDetachReportsRefusedDataOnlyIfItsFileIsStillThere(t *testing.T) {
	t.Parallel()
	m := newThinMount(t, thinConfig{})
	overfill := func() {
		if err := oneFile(0)(m, m.dir); err == nil {
			t.Fatal("the file fitted")
		}
	}
	overfill()
	must(t, os.Remove(filepath.Join(m.dir, "big")))
	m.disk.stop()
	m.client.awaitUsedAtMost(16 * mib)

	m.attach()
	overfill()
	m.disk.signal(syscall.SIGTERM)
	code := m.disk.wait()
	// If the writer was slow enough for ext4 to stop it in time, nothing is lost.
	refused := strings.Contains(m.disk.stderr.String(), "disk request failed")
	if refused != (code != 0) || refused != strings.Contains(m.disk.stderr.String(), "some writes failed") {
		t.Errorf("exit code %d after:\n%s", code, &m.disk.stderr)
	}
}

func TestAttachWarnsOfAVolumeLargerThanItsRoom(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{servers: 2, capacity: "16M"})
	c.addServer("--quota=4M")
	// expect takes the room that the one warning must give, or "" for no warning.
	expect := func(room, volume string, flags ...string) *disk {
		t.Helper()
		d := c.client.attach(volume, flags...)
		d.awaitLog("attached")
		log := d.stderr.String()
		if count := strings.Count(log, tooLargeWarning); room == "" && count != 0 {
			t.Errorf("%v warned:\n%s", d, log)
		} else if room != "" && (count != 1 || !strings.Contains(log, room) || !strings.Contains(log, "add servers")) {
			t.Errorf("%v lacks one warning with %s and a remedy:\n%s", d, room, log)
		}
		return d
	}
	// The servers take 15, 15 and 4 MiB.
	expect("size=16TiB room=34MiB", "v", "--ephemeral", "--size=16T", "--redundancy=1+0").stop()
	expect("size=18MiB room=17MiB", "v", "--ephemeral", "--size=18M", "--redundancy=1+1").stop()
	expect("size=9MiB room=8MiB", "v", "--ephemeral", "--size=9M", "--redundancy=2+1").stop()
	expect("", "v", "--ephemeral", "--size=8M", "--redundancy=2+1").stop()
	expect("", "v", "--ephemeral", "--size=64M", "--overflow", filepath.Join(c.dir, "overflow")).stop()
	expect("", "v", "--ephemeral", "--size=64M", "--backing", filepath.Join(c.dir, "image")).stop()

	// What a volume holds is room for itself, and not for another.
	d := expect("", "held", "--size=12M", "--redundancy=1+1")
	d.write(randomBytes(1, 12*mib), 0)
	d.stop()
	expect("", "held").stop()
	expect("size=12MiB", "v", "--ephemeral", "--size=12M", "--redundancy=1+1").stop()
}
