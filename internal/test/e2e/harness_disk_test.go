package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
	"unsafe"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/test/testenv"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	fioTimeout = 2 * time.Minute
)

// disk is an attach or up process and the device that it printed.
type disk struct {
	*process
	host *host
	path string
	// backing tells this use of the loop device from any later one.
	backing string
}

// attach returns once I/O works.
func (h *host) attach(volume string, flags ...string) *disk {
	h.t.Helper()
	return h.awaitDisk(h.run(append([]string{"attach", volume}, flags...)...))
}

// create attaches a new 4+1 volume.
func (h *host) create(volume, size string, flags ...string) *disk {
	h.t.Helper()
	return h.attach(volume, append([]string{"--size", size, "--redundancy", "4+1"}, flags...)...)
}

func (h *host) awaitDisk(p *process) *disk {
	h.t.Helper()
	d := &disk{process: p, host: h, path: p.firstLine()}
	if d.backing = d.currentBacking(); d.backing == "" {
		h.t.Fatalf("%v printed %q, which is no attached loop device", p, d.path)
	}
	return d
}

func (d *disk) currentBacking() string {
	name, _ := os.ReadFile(filepath.Join("/sys/block", filepath.Base(d.path), "loop/backing_file"))
	name, _, _ = bytes.Cut(bytes.TrimSpace(name), []byte(" (deleted)"))
	return string(name)
}

// mounts returns where the device is mounted.
func (d *disk) mounts() []*mountinfo.Info {
	d.t.Helper()
	parent := filepath.Dir(d.host.runDir) // the test's directory
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		return m.Source != d.path || !strings.HasPrefix(m.Mountpoint, parent), false
	})
	must(d.t, err)
	return mounts
}

// expectGone checks that the host has no mount, device or state left.
func (d *disk) expectGone() {
	d.t.Helper()
	for _, mount := range d.mounts() {
		d.t.Errorf("%s is still mounted", mount.Mountpoint)
	}
	if entries, _ := os.ReadDir(d.host.runDir); len(entries) > 0 {
		d.t.Errorf("the run directory still holds %v", entries)
	}
	d.awaitDeviceGone()
}

func (d *disk) awaitDeviceGone() {
	d.t.Helper()
	eventually(d.t, func() error {
		if d.currentBacking() == d.backing {
			return fmt.Errorf("%s is still attached", d.path)
		}
		return nil
	})
}

// aligned returns a buffer fit for direct I/O.
func aligned(size int) []byte {
	const page = 4096
	buffer := make([]byte, size+page)
	skip := page - int(uintptr(unsafe.Pointer(&buffer[0]))%page)
	return buffer[skip : skip+size]
}

func randomBytes(seed byte, size int) []byte {
	data := aligned(size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// use opens the device for direct I/O, so that no cache hides the servers.
func (d *disk) use(work func(*os.File) error) error {
	file, err := os.OpenFile(d.path, os.O_RDWR|unix.O_DIRECT, 0)
	if err != nil {
		return err
	}
	return errors.Join(work(file), file.Close())
}

// write writes and flushes.
func (d *disk) write(data []byte, offset int64) {
	d.t.Helper()
	must(d.t, d.use(func(file *os.File) error { return writeAndSync(file, data, offset) }))
}

func writeAndSync(file *os.File, data []byte, offset int64) error {
	if _, err := file.WriteAt(data, offset); err != nil {
		return err
	}
	return file.Sync()
}

func (d *disk) read(size int, offset int64) ([]byte, error) {
	data := aligned(size)
	return data, d.use(func(file *os.File) error {
		_, err := file.ReadAt(data, offset)
		return err
	})
}

func (d *disk) expect(want []byte, offset int64) {
	d.t.Helper()
	got, err := d.read(len(want), offset)
	must(d.t, err)
	if !bytes.Equal(got, want) {
		d.t.Fatalf("%v: the %d bytes at %d are not what was written", d.process, len(want), offset)
	}
}

func (d *disk) sizeBytes() (size int64) {
	d.t.Helper()
	must(d.t, d.use(func(file *os.File) (err error) {
		size, err = file.Seek(0, io.SeekEnd)
		return err
	}))
	return size
}

// fioFlags has fio write mixed sizes at random at depth 32 and verify them, both
// on the way and at the end. Later flags override.
func (d *disk) fioFlags(sizeBytes int64, flags ...string) []string {
	return append([]string{
		"--name=verify", "--filename=" + d.path, "--allow_file_create=0", fmt.Sprint("--size=", sizeBytes), "--thread",
		"--direct=1", "--ioengine=libaio", "--iodepth=32", "--rw=randwrite", "--randseed=1", "--end_fsync=1",
		"--bssplit=512/10:1536/10:4k/35:12k/15:16k/10:64k/15:256k/5",
		"--verify=crc32c", "--verify_fatal=1", "--verify_backlog=512", "--verify_state_save=0", "--output-format=json",
	}, flags...)
}

// generationFlags has fio write blocks that those of no other generation pass for. A checksum alone
// accepts a stale block, so each sector gets a header with its offset, and a pattern that is compared.
func generationFlags(generation int) []string {
	pattern := randomBytes(0, 8*(generation+1))[8*generation:]
	return []string{fmt.Sprint("--randseed=", generation), "--verify=meta", fmt.Sprintf("--verify_pattern=0x%x", pattern)}
}

// launchFio starts fio with fioFlags.
func (d *disk) launchFio(sizeBytes int64, flags ...string) (wait func() (stdout, stderr []byte, err error)) {
	d.t.Helper()
	testenv.NeedTools(d.t, "fio")
	ctx, cancel := context.WithTimeout(d.t.Context(), fioTimeout)
	cmd := exec.CommandContext(ctx, "fio", d.fioFlags(sizeBytes, flags...)...)
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	must(d.t, d.host.Start(cmd))
	exited := make(chan error, 1)
	go func() {
		defer cancel()
		exited <- cmd.Wait()
	}()
	return func() ([]byte, []byte, error) {
		err := <-exited
		return stdout.Bytes(), stderr.Bytes(), err
	}
}

// startFio is launchFio, and its result waits for success.
func (d *disk) startFio(sizeBytes int64, flags ...string) (wait func()) {
	d.t.Helper()
	outcome := d.launchFio(sizeBytes, flags...)
	return func() {
		d.t.Helper()
		stdout, stderr, err := outcome()
		if err != nil {
			d.t.Fatalf("fio: %v\n%.4000s", err, stderr)
		}
		var result struct {
			Jobs []struct {
				Read struct {
					Bytes int64 `json:"io_bytes"`
				}
			}
		}
		must(d.t, json.Unmarshal(stdout, &result))
		if len(result.Jobs) != 1 || result.Jobs[0].Read.Bytes < sizeBytes/2 {
			d.t.Fatalf("fio verified too little of %d bytes: %+v", sizeBytes, result)
		}
	}
}

// fio also verifies everything once more after the flush, when no write buffer
// can answer for the servers.
func (d *disk) fio(sizeBytes int64) {
	d.t.Helper()
	d.startFio(sizeBytes)()
	d.startFio(sizeBytes, "--verify_only", "--verify_backlog=0")()
}
