package guard

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/memx/memx/client"
	"github.com/memx/memx/client/block"
	"github.com/memx/memx/internal/host/child"
	"github.com/memx/memx/internal/host/ext4"
	"github.com/memx/memx/internal/test/testenv"
)

const (
	mib       = 1 << 20
	sizeBytes = 1 << 30
	// dataAt is where the test's filesystem has nothing.
	dataAt = 700 * mib
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// thinFile is a volume on which every write takes room. Its reserve is the room below zero.
type thinFile struct {
	*os.File
	free       *atomic.Int64
	leastBytes int64
}

const reserveBytes = mib

func (f thinFile) WriteAt(p []byte, offset int64) (int, error) {
	if f.free.Add(-int64(len(p))) < f.leastBytes {
		f.free.Add(int64(len(p)))
		return 0, syscall.ENOSPC
	}
	return f.File.WriteAt(p, offset)
}

func (f thinFile) Size() int64                          { return sizeBytes }
func (f thinFile) Flush() error                         { return nil }
func (f thinFile) Extent(_, length int64) (int64, bool) { return length, false }
func (f thinFile) Redundancy() client.Redundancy        { return client.Redundancy{K: 1} }
func (f thinFile) Reserve() block.Device                { return thinFile{f.File, f.free, -reserveBytes} }

func (f thinFile) Discard(_, length int64) error {
	f.free.Add(length)
	return nil
}

func (f thinFile) Room(context.Context) (client.Room, error) {
	return client.Room{FreeBytes: max(f.free.Load(), 0), QuotaFreeBytes: math.MaxInt64, TotalBytes: 64 * mib}, nil
}

// newDevice has a journal of 4 MiB, and so keeps 8 MiB of headroom.
func newDevice(t *testing.T, freeBytes int64, patience time.Duration) (*Device, *atomic.Int64) {
	testenv.NeedTools(t, "mkfs.ext4")
	file, err := os.Create(filepath.Join(t.TempDir(), "image"))
	must(t, err)
	t.Cleanup(func() { must(t, file.Close()) })
	must(t, file.Truncate(sizeBytes))
	must(t, ext4.FormatThin(t.Context(), file.Name(), ext4.Size{DeviceBytes: sizeBytes, RoomBytes: 64 * mib}))
	free := new(atomic.Int64)
	free.Store(freeBytes)
	d := New(thinFile{File: file, free: free}, patience, slog.New(slog.DiscardHandler))
	must(t, d.Protect())
	return d, free
}

func write(d *Device, offset int64, length int) error {
	_, err := d.WriteAt(bytes.Repeat([]byte{1}, length), offset)
	return err
}

func TestConcurrentWritersStopExactlyAtTheHeadroom(t *testing.T) {
	d, free := newDevice(t, 24*mib, 0)
	var writers sync.WaitGroup
	for i := range int64(64) {
		writers.Go(func() {
			if err := write(d, dataAt+i*mib, mib); err != nil && !isFull(err) {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	if free.Load() != 8*mib {
		t.Errorf("%d bytes are left", free.Load())
	}
}

func TestWhatAFullDeviceStillTakes(t *testing.T) {
	d, free := newDevice(t, 9*mib, 0)
	must(t, write(d, dataAt, mib))
	if err := write(d, dataAt+mib-4096, 8192); !isFull(err) {
		t.Errorf("new data gave %v", err)
	}
	must(t, write(d, dataAt, mib))
	_, err := d.WriteAt(make([]byte, 4096), dataAt+2*mib)
	must(t, err)

	free.Store(0)
	must(t, write(d, 0, reserveBytes))
	if err := write(d, 0, 4096); !isFull(err) {
		t.Errorf("metadata beyond the reserve gave %v", err)
	}
}

func TestMetadataWaitsForRoom(t *testing.T) {
	d, free := newDevice(t, -reserveBytes, -1)
	result := make(chan error)
	go func() { result <- write(d, 0, 4096) }()
	select {
	case err := <-result:
		t.Fatalf("with no room it returned %v", err)
	case <-time.After(5 * retryPause):
	}
	free.Add(4096)
	must(t, <-result)
}

func TestFailuresCountUntilTheirBlocksAreFreedOrWritten(t *testing.T) {
	var f failures
	const at = chunkBlocks*ext4.BlockBytes - 4096
	f.noteWrite(at, 3*4096, syscall.ENOSPC)
	f.noteWrite(0, at+4096, nil)
	f.noteWrite(at+4096, 2*4096-512, nil)
	if f.allMoot() {
		t.Error("a block that was only partly written again is forgotten")
	}
	f.noteWrite(at+2*4096, 4096, nil)
	if !f.allMoot() {
		t.Errorf("%v are left", f.chunks)
	}
	f.noteWrite(at, 4096, errors.New("timeout"))
	f.noteWrite(at, 4096, nil)
	if f.allMoot() {
		t.Error("a failure of another kind is forgotten")
	}
}

// forgetful is a filesystem that drops its discards, and frees room only when it is trimmed.
type forgetful struct {
	device              *Device
	freeBlocks, deleted atomic.Int64
	withheld            atomic.Uint64
}

func (f *forgetful) FreeBlocks() (uint64, error) { return uint64(f.freeBlocks.Load()), nil }
func (f *forgetful) Release() error              { return f.Withhold(0) }

func (f *forgetful) Withhold(blocks uint64) error {
	f.withheld.Store(blocks)
	return nil
}

func (f *forgetful) Trim([]child.Range) error {
	if bytes := f.deleted.Swap(0); bytes > 0 {
		return f.device.Discard(dataAt, bytes)
	}
	return nil
}

func TestAWriteRightAfterADeletionGetsItsRoom(t *testing.T) {
	d, _ := newDevice(t, 8*mib, 0)
	filesystem := &forgetful{device: d}
	filesystem.freeBlocks.Store(100_000)
	d.Watch(filesystem)
	if withheld := filesystem.withheld.Load(); withheld != 100_000 {
		t.Errorf("%d blocks of a full filesystem are withheld", withheld)
	}
	filesystem.deleted.Store(4 * mib)
	filesystem.freeBlocks.Add(1024)
	must(t, write(d, dataAt, mib))
	d.Unwatch()
	if withheld := filesystem.withheld.Load(); withheld != 0 {
		t.Errorf("%d blocks are still withheld", withheld)
	}
}

// islands holds data in one MiB at each of its offsets.
type islands []int64

func (s islands) Extent(offset, length int64) (int64, bool) {
	for _, start := range s {
		if offset < start {
			return start - offset, true
		} else if offset < start+mib {
			return start + mib - offset, false
		}
	}
	return length, true
}

func TestOnlyBlockGroupsInUseAreTrimmed(t *testing.T) {
	got := rangesInUse(islands{0, 5 * mib, 130 * mib, 1 << 40}, 16<<40)
	if want := []child.Range{{Length: 256 * mib}, {Offset: 1 << 40, Length: 128 * mib}}; !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
	var many islands
	for i := range int64(2 * maxTrimRanges) {
		many = append(many, i<<30)
	}
	got = rangesInUse(many, 16<<40)
	if last := got[len(got)-1]; len(got) != maxTrimRanges || last.Offset+last.Length <= many[len(many)-1] {
		t.Errorf("%d ranges, which end with %v", len(got), last)
	}
}

func TestAWriteWithRoomAllocatesNothing(t *testing.T) {
	d, _ := newDevice(t, 64*mib, 0)
	page := make([]byte, 4096)
	if allocations := testing.AllocsPerRun(100, func() { _, _ = d.WriteAt(page, dataAt) }); allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}
