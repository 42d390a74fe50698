// Package guard keeps an ext4 filesystem working on a volume that is larger than its room.
//
// Only a filesystem whose journal works can delete files, and so free room. A [Device]
// therefore stands between the front end and the volume, and as the room runs out
//
//   - it fails writes of new file data while there is still headroom for metadata,
//   - it has ext4 answer ENOSPC by itself, so that no more metadata piles up,
//   - it lets metadata and flushes have the servers' reserve, or else wait, and
//   - it trims the filesystem after a deletion.
package guard

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/memx/memx/client"
	"github.com/memx/memx/client/block"
	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/host/ext4"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	// retryPause is the time between tries of a write that waits for room.
	retryPause = 20 * time.Millisecond
	// freeingPatience is how long file data waits for room while discards go on.
	freeingPatience = 10 * time.Second
)

// Volume is what a Device needs of a client.Volume.
type Volume interface {
	block.Device
	block.Mapper
	Redundancy() client.Redundancy
	Room(ctx context.Context) (client.Room, error)
	Reserve() block.Device
}

// Device is a block.Device. It passes everything through until Protect is called.
type Device struct {
	Volume
	reserve  block.Device
	logger   *slog.Logger
	patience time.Duration

	metadata atomic.Pointer[ext4.Metadata]
	headroom headroom
	watcher  atomic.Pointer[watcher] // nil unless the filesystem is mounted
	failures failures
	gaveUp   atomic.Bool

	discardsBegun, discardsFinished atomic.Uint64

	scratchLock sync.Mutex
	scratch     [16 * wire.PageBytes]byte
}

// New returns a Device whose metadata waits for room for as long as patience, or for ever if that is negative.
func New(volume Volume, patience time.Duration, logger *slog.Logger) *Device {
	d := &Device{Volume: volume, reserve: volume.Reserve(), logger: logger, patience: patience}
	d.headroom.init(volume)
	return d
}

// Protect reads the filesystem's layout. No I/O may be under way.
func (d *Device) Protect() error {
	metadata, err := ext4.ReadMetadata(d.Volume)
	if err != nil {
		return err
	}
	// The journal may not have been written yet, and all that it holds may have to be put in place.
	d.headroom.wantedBytes = 2 * metadata.JournalBytes()
	d.metadata.Store(metadata)
	return nil
}

// WriteAt implements io.WriterAt.
func (d *Device) WriteAt(p []byte, offset int64) (int, error) {
	metadata := d.metadata.Load()
	if metadata == nil {
		return d.Volume.WriteAt(p, offset)
	}
	metadata.NoteWrite(p, offset)
	err := d.write(metadata, p, offset)
	d.failures.noteWrite(offset, int64(len(p)), err)
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

func (d *Device) write(metadata *ext4.Metadata, p []byte, offset int64) error {
	length := int64(len(p))
	cost := d.headroom.costOf(offset, length)
	switch {
	case d.headroom.take(cost):
	case metadata.Overlaps(offset, length):
		d.admitMetadata(cost)
	case d.needsNoRoom(p, offset):
		cost = demand{}
	case !d.admitData(cost):
		return lane.ErrFull
	}
	defer d.headroom.finish(cost)
	_, err := d.Volume.WriteAt(p, offset)
	if isFull(err) && metadata.Overlaps(offset, length) {
		return d.insist(func() error {
			_, err := d.reserve.WriteAt(p, offset)
			return err
		})
	}
	return err
}

// admitMetadata always takes the room, but first holds the journal up until ext4 has been stopped from making more.
func (d *Device) admitMetadata(cost demand) {
	if d.headroom.measureAndTake(cost) {
		return
	}
	d.headroom.overdraw(cost)
	if w := d.watcher.Load(); w != nil {
		w.awaitLimit()
	}
}

// admitData gives the room of files that have just been deleted time to come back.
func (d *Device) admitData(cost demand) bool {
	if d.headroom.measureAndTake(cost) {
		return true
	}
	w := d.watcher.Load()
	if w == nil {
		return false
	}
	for deadline := time.Now().Add(freeingPatience); time.Now().Before(deadline); {
		finished := d.discardsFinished.Load()
		w.awaitTrim()
		if d.discardsBegun.Load() == finished {
			return d.headroom.take(cost)
		}
		if d.headroom.measureAndTake(cost) {
			return true
		}
		time.Sleep(retryPause)
	}
	return false
}

// needsNoRoom reports whether a write only replaces pages that exist, or has only zeros for the others.
func (d *Device) needsNoRoom(p []byte, offset int64) bool {
	d.scratchLock.Lock()
	defer d.scratchLock.Unlock()
	for len(p) > 0 {
		old := d.scratch[:min(len(p), len(d.scratch))]
		if _, err := d.ReadAt(old, offset); err != nil {
			return false
		}
		for at := 0; at < len(old); at += wire.PageBytes {
			end := min(at+wire.PageBytes, len(old))
			if wire.IsZero(old[at:end]) && !wire.IsZero(p[at:end]) {
				return false
			}
		}
		p, offset = p[len(old):], offset+int64(len(old))
	}
	return true
}

// Discard may need the reserve too: for a moment, the parity of a row that it changes exists twice.
func (d *Device) Discard(offset, length int64) error {
	metadata := d.metadata.Load()
	if metadata == nil {
		return d.Volume.Discard(offset, length)
	}
	d.discardsBegun.Add(1)
	defer d.discardsFinished.Add(1)
	err := d.Volume.Discard(offset, length)
	if isFull(err) {
		err = d.reserve.Discard(offset, length)
	}
	if err != nil {
		return err
	}
	metadata.NoteDiscard(offset, length)
	d.failures.noteWrite(offset, length, nil)
	if w := d.watcher.Load(); w != nil && w.limited.Load() {
		w.nudge()
	}
	return nil
}

// Flush must not fail for lack of room, since the journal's commit would.
func (d *Device) Flush() error {
	err := d.Volume.Flush()
	if isFull(err) && d.metadata.Load() != nil {
		err = d.insist(d.reserve.Flush)
	}
	if err != nil {
		d.failures.noteOther()
	}
	return err
}

// insist tries something until there is room for it. Once that has been in vain the journal is lost, and nothing waits again.
func (d *Device) insist(try func() error) error {
	began, logged := time.Now(), false
	for {
		err := try()
		if !isFull(err) {
			return err
		}
		waited := time.Since(began)
		if d.gaveUp.Load() || d.patience >= 0 && waited >= d.patience {
			d.gaveUp.Store(true)
			d.failures.noteOther()
			return err
		}
		if !logged && waited >= time.Second {
			logged = true
			d.logger.Error("the filesystem waits, because the servers have no room even for its journal; " +
				"add a server or free room in another volume before --io-timeout ends")
		}
		time.Sleep(retryPause)
	}
}

// OnlyDeletedDataFailed reports whether writes have failed, but all for lack of room, and
// only to blocks that have since been freed or written again.
func (d *Device) OnlyDeletedDataFailed() bool { return d.failures.allMoot() }

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) }
