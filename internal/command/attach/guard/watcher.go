package guard

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/memx/memx/client/block"
	"github.com/memx/memx/internal/host/child"
)

const (
	watchInterval = 500 * time.Millisecond
	// writePatience bounds a write's wait for the watcher, whose trim may in turn wait for that write.
	writePatience = 2 * time.Second
	// Deletions are followed by a trim for this long after the room was short.
	trimAfterShortage = time.Minute
	// Trims that nothing waits for take at most this share of the time.
	trimTimeShare = 10

	// A trim goes over whole block groups, in a bounded number of ranges.
	blockGroupBytes = 128 << 20
	maxTrimRanges   = 1024
)

// Filesystem is what a Device needs of an ext4.Mount.
type Filesystem interface {
	FreeBlocks() (uint64, error)
	Withhold(blocks uint64) error
	Release() error
	Trim(ranges []child.Range) error
}

// round is one look at the room and the filesystem, which writes can wait for.
type round struct{ limited, trimmed chan struct{} }

func newRound() round { return round{make(chan struct{}), make(chan struct{})} }

// watcher keeps the filesystem's idea of its free space in line with the room. It has a
// goroutine of its own, since a call into the filesystem may wait for the device.
type watcher struct {
	device     *Device
	filesystem Filesystem
	nudged     chan struct{}
	stop, done chan struct{}

	mu   sync.Mutex
	next round

	limited  atomic.Bool // the filesystem's free blocks are withheld
	trimming atomic.Bool
	overdue  atomic.Bool // a write has waited for this round in vain

	leastFree  uint64 // since the last trim
	deleted    bool   // blocks may have been freed since then
	shortAt    time.Time
	nextTrimAt time.Time
	complained bool
}

// Watch must follow the mount. It returns once a filesystem that is full already says so.
func (d *Device) Watch(filesystem Filesystem) {
	if d.metadata.Load() == nil {
		return
	}
	w := &watcher{
		device: d, filesystem: filesystem, next: newRound(), deleted: true,
		nudged: make(chan struct{}, 1), stop: make(chan struct{}), done: make(chan struct{}),
	}
	if !d.watcher.CompareAndSwap(nil, w) {
		return
	}
	go w.run()
	w.awaitTrim()
}

// Unwatch must come before an unmount. It trims what has just been deleted from a filesystem that was full.
func (d *Device) Unwatch() {
	if w := d.watcher.Swap(nil); w != nil {
		close(w.stop)
		<-w.done
	}
}

// nudge has a round begin soon, and returns it.
func (w *watcher) nudge() round {
	w.mu.Lock()
	defer w.mu.Unlock()
	select {
	case w.nudged <- struct{}{}:
	default:
	}
	return w.next
}

// awaitLimit returns once the filesystem has been told that it is full.
func (w *watcher) awaitLimit() {
	if next := w.nudge(); !w.limited.Load() && !w.trimming.Load() {
		w.await(next.limited)
	}
}

// awaitTrim returns once what was deleted before the call has been discarded, and the room measured.
func (w *watcher) awaitTrim() { w.await(w.nudge().trimmed) }

func (w *watcher) await(event <-chan struct{}) {
	if w.overdue.Load() {
		return
	}
	select {
	case <-event:
	case <-w.done:
	case <-time.After(writePatience):
		w.overdue.Store(true)
	}
}

func (w *watcher) run() {
	defer close(w.done)
	// A killed attach may have left the blocks withheld.
	w.complain(w.filesystem.Release())
	w.leastFree, _ = w.filesystem.FreeBlocks()
	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()
	for {
		select {
		case <-w.nudged:
		case <-ticker.C:
		case <-w.stop:
			w.nextTrimAt = time.Time{}
			if _, failed := w.device.failures.span(); failed {
				w.shortAt = time.Now()
			}
			w.look()
			return
		}
		w.look()
	}
}

func (w *watcher) look() {
	w.mu.Lock()
	this := w.next
	w.next = newRound()
	w.mu.Unlock()
	defer w.overdue.Store(false)
	defer close(this.trimmed)

	free, err := w.filesystem.FreeBlocks()
	if err != nil { // somebody has unmounted or covered it
		close(this.limited)
		return
	}
	w.deleted = w.deleted || free > w.leastFree
	w.leastFree = min(w.leastFree, free)
	room := w.device.headroom.measure()
	w.limit(room)
	close(this.limited)
	if room.short() || room.quotaTight {
		w.shortAt = time.Now()
	}
	mayTrim := room.short() || time.Since(w.shortAt) < trimAfterShortage && time.Now().After(w.nextTrimAt)
	if !w.deleted || !mayTrim {
		return
	}
	w.trim()
	w.deleted, w.leastFree = false, free
	if room = w.device.headroom.measure(); !room.short() {
		w.limit(room)
	}
}

// limit leaves the filesystem what has been deleted since the last trim, as that is about to become room.
// At a quota the page groups that exist may still have room, so there it waits for a write that does not fit.
func (w *watcher) limit(room level) {
	denied := w.device.headroom.takeDenied()
	switch {
	case room.memoryShort || room.quotaShort && denied:
		w.complain(w.filesystem.Withhold(w.leastFree))
		if !w.limited.Swap(true) {
			w.device.logger.Warn("the filesystem is full, because the servers have no more room for it; delete files, or add a server or quota")
		}
	case !room.short() && w.limited.Load():
		w.complain(w.filesystem.Release())
		w.limited.Store(false)
		w.device.logger.Info("the filesystem has room again")
	}
}

func (w *watcher) trim() {
	w.trimming.Store(true)
	defer w.trimming.Store(false)
	began := time.Now()
	ranges := rangesInUse(w.device.Volume, w.device.Size())
	if failed, ok := w.device.failures.span(); ok {
		ranges = append(ranges, failed) // to learn which of those blocks are free by now
	}
	w.complain(w.filesystem.Trim(ranges))
	w.nextTrimAt = began.Add(trimTimeShare * time.Since(began))
}

// complain logs only the first failure.
func (w *watcher) complain(err error) {
	if err != nil && !w.complained {
		w.complained = true
		w.device.logger.Warn("cannot keep the filesystem within its room, so it may not survive a full cluster", "error", err)
	}
}

// rangesInUse returns the block groups in which the volume holds anything. Trimming
// the others would make the kernel build the bitmaps of a huge, empty filesystem.
func rangesInUse(volume block.Mapper, sizeBytes int64) []child.Range {
	var ranges []child.Range
	for at := int64(0); at < sizeBytes; {
		bytes, hole := volume.Extent(at, sizeBytes-at)
		if hole {
			at += bytes
			continue
		}
		start := at - at%blockGroupBytes
		at = (at + bytes + blockGroupBytes - 1) / blockGroupBytes * blockGroupBytes
		if last := len(ranges) - 1; last >= 0 && (ranges[last].Offset+ranges[last].Length == start || len(ranges) == maxTrimRanges) {
			ranges[last].Length = at - ranges[last].Offset
		} else {
			ranges = append(ranges, child.Range{Offset: start, Length: at - start})
		}
	}
	return ranges
}
