package client

import (
	"context"
	"errors"
	"io"

	"github.com/memx/memx/client/block"
	"github.com/memx/memx/internal/client/diskcache"
	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/layer"
	"github.com/memx/memx/internal/client/steward"
)

// Errors to test for with [errors.Is]. A lack of room wraps syscall.ENOSPC, and
// data that is lost or out of reach wraps syscall.EIO.
var (
	// ErrNotFound means that no server has a volume of that name.
	ErrNotFound = steward.ErrNotFound
	// ErrHeld means that another writer has the volume.
	ErrHeld = steward.ErrHeld
	// ErrNoQuorum means that too few servers answer to attach the volume safely.
	ErrNoQuorum = steward.ErrNoQuorum
	// ErrCannotResume means that the volume was attached after the writer to resume.
	ErrCannotResume = steward.ErrCannotResume
	// ErrNoOverflow means that part of the volume is in an overflow file which the attach lacks.
	ErrNoOverflow = steward.ErrNoOverflow
	// ErrLogNeeded means that a backing file lacks writes, and their log cannot be had.
	ErrLogNeeded = diskcache.ErrLogNeeded
	// ErrLogLost means that a parity log cannot be read in full.
	ErrLogLost = layer.ErrLogLost
	// ErrWrongKey means that Config.EncryptionKey is not the volume's.
	ErrWrongKey = steward.ErrWrongKey
	// ErrFenced means that the volume was taken over or removed from elsewhere.
	ErrFenced = lane.ErrFenced
	// ErrClosed means that the volume has been detached.
	ErrClosed = steward.ErrDetached
	// ErrUnflushed means that Close left the volume attached, so as not to drop writes.
	ErrUnflushed = errors.New("the volume stays attached, because acknowledged writes are not safe yet")
)

// Volume is an attached volume. It is safe for concurrent use. Pages that were
// never written read as zeros and take no memory.
type Volume struct {
	stack  stack
	meters *meters
}

// stack is remote memory, bare or under one layer.
type stack interface {
	block.Device
	block.Mapper
	Created() bool
	ID() uint64
	ResumeToken() string
	Redundancy() Redundancy
	Resize(ctx context.Context, sizeBytes int64) error
	Scrub(ctx context.Context, progress func(ScrubReport)) (ScrubReport, error)
	Done() <-chan struct{}
	Err() error
	Close() error
	Abandon() error
	Delete() error
	status(ctx context.Context) (VolumeStatus, error)
	room(ctx context.Context) (Room, error)
	capacity(ctx context.Context) (int64, error)
}

var (
	_ block.Device = (*Volume)(nil)
	_ block.Mapper = (*Volume)(nil)
)

// Size returns the length in bytes.
func (v *Volume) Size() int64 { return v.stack.Size() }

// Created reports whether Attach made the volume, or found a backing file that is one hole.
func (v *Volume) Created() bool { return v.stack.Created() }

// ID returns a number, never 0, that tells the volume from any other, also of the same name.
func (v *Volume) ID() uint64 { return v.stack.ID() }

// ResumeToken lets a successor carry on after this process has died or detached: see
// Config.Resume. It is empty with a write buffer, whose writes would die too.
func (v *Volume) ResumeToken() string { return v.stack.ResumeToken() }

// Redundancy returns the volume's code. It is zero while a backing file works alone.
func (v *Volume) Redundancy() Redundancy { return v.stack.Redundancy() }

// ReadAt implements io.ReaderAt.
func (v *Volume) ReadAt(p []byte, offset int64) (int, error) {
	began := v.meters.now()
	n, err := v.stack.ReadAt(p, offset)
	v.meters.reads.add(v.meters.now()-began, int64(n), err != nil && !errors.Is(err, io.EOF))
	return n, err
}

// WriteAt implements io.WriterAt. If it fails, each page that it covers holds
// either the old or the new data.
func (v *Volume) WriteAt(p []byte, offset int64) (int, error) {
	began := v.meters.now()
	n, err := v.stack.WriteAt(p, offset)
	v.meters.writes.add(v.meters.now()-began, int64(n), err != nil)
	return n, err
}

// Discard makes a range read as zeros, and frees the pages that it covers.
func (v *Volume) Discard(offset, length int64) error {
	began := v.meters.now()
	err := v.stack.Discard(offset, length)
	v.meters.discards.add(v.meters.now()-began, length, err != nil)
	return err
}

// Flush returns once every write that returned before the call has its
// redundancy. If it fails, the writes stay buffered and are tried again.
func (v *Volume) Flush() error {
	began := v.meters.now()
	err := v.stack.Flush()
	v.meters.flushes.add(v.meters.now()-began, 0, err != nil)
	return err
}

// Extent implements block.Mapper. Holes are whole page groups that do not exist. With
// a backing file or a parity log, none is reported.
func (v *Volume) Extent(offset, length int64) (bytes int64, hole bool) {
	return v.stack.Extent(offset, length)
}

// Resize grows the volume while it is in use, unless it has a backing file.
func (v *Volume) Resize(ctx context.Context, sizeBytes int64) error {
	sizeBytes, err := roundSize(sizeBytes)
	if err != nil {
		return err
	}
	return v.stack.Resize(ctx, sizeBytes)
}

// Scrub checks every stored page against its checksum and its parity, and
// repairs what it can, while I/O goes on. It calls progress, which may be nil,
// from time to time on the calling goroutine.
func (v *Volume) Scrub(ctx context.Context, progress func(ScrubReport)) (ScrubReport, error) {
	return v.stack.Scrub(ctx, progress)
}

// Done is closed when the volume has been detached, or has failed for good.
func (v *Volume) Done() <-chan struct{} { return v.stack.Done() }

// Err returns nil until Done is closed, and then the reason.
func (v *Volume) Err() error { return v.stack.Err() }

// Close flushes and detaches. The data stays on the servers or, with a backing
// file, in that file alone. If the flush fails and could succeed later, the volume
// stays attached and the error wraps ErrUnflushed.
func (v *Volume) Close() error { return v.stack.Close() }

// Abandon detaches without flushing. I/O that is under way fails.
func (v *Volume) Abandon() error { return v.stack.Abandon() }

// Delete detaches, and removes the volume from the servers. It removes a backing
// file only if Attach made it.
func (v *Volume) Delete() error { return v.stack.Delete() }
