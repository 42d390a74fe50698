package client

import (
	"context"
	"fmt"
	"io"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/memx/memx/internal/client/ending"
	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/overflow"
	"github.com/memx/memx/internal/client/plane"
	"github.com/memx/memx/internal/client/steward"
	"github.com/memx/memx/internal/client/volmap"
)

// remote is a volume as the servers have it.
type remote struct {
	*ending.Ending
	label    volmap.Label
	plane    *plane.Plane
	steward  *steward.Volume
	drivers  []*driver
	callers  atomic.Int32
	buffered bool
	overflow *overflow.Local // nil if there is none

	changing sync.RWMutex // read-held by writes, so that none slips in between the flush and the detach
	running  sync.RWMutex // read-held by I/O, so that the lanes outlive it
	released bool
}

func (v *remote) Size() int64 { return v.steward.Shared.Map.SizeBytes() }

func (v *remote) Created() bool { return v.steward.Created }

func (v *remote) ID() uint64 { return v.steward.Shared.VolumeID }

func (v *remote) ResumeToken() string {
	if v.buffered {
		return ""
	}
	return strconv.FormatUint(v.steward.Lineage, 16)
}

func (v *remote) Redundancy() Redundancy {
	code := v.steward.Shared.Map.Code
	return Redundancy{code.K, code.M}
}

func (v *remote) ReadAt(p []byte, offset int64) (int, error) {
	length := min(int64(len(p)), max(v.Size()-offset, 0))
	if offset >= 0 && length == 0 && len(p) > 0 {
		return 0, io.EOF
	}
	n, err := v.transfer(request{kind: lane.KindRead, offset: offset, length: length, data: p})
	if err == nil && int(n) < len(p) {
		err = io.EOF
	}
	return int(n), err
}

func (v *remote) WriteAt(p []byte, offset int64) (int, error) {
	n, err := v.transfer(request{kind: lane.KindWrite, offset: offset, length: int64(len(p)), data: p})
	return int(n), err
}

func (v *remote) Discard(offset, length int64) error {
	_, err := v.transfer(request{kind: lane.KindDiscard, offset: offset, length: length})
	return err
}

// request is what a caller asks of the lanes.
type request struct {
	kind           lane.Kind
	offset, length int64
	data           []byte
	reserve        bool
}

// transfer hands a range to the lanes, group by group.
func (v *remote) transfer(r request) (done int64, err error) {
	if size := v.Size(); r.offset < 0 || r.length < 0 || r.length > size-r.offset {
		return 0, fmt.Errorf("%d bytes at offset %d are outside the volume's %d", r.length, r.offset, size)
	}
	if r.kind != lane.KindRead {
		v.changing.RLock()
		defer v.changing.RUnlock()
	}
	volume := v.steward.Shared.Map
	for groupBytes := volume.GroupBytes(); done < r.length; {
		piece := r
		piece.offset = r.offset + done
		piece.length = min(r.length-done, groupBytes-piece.offset%groupBytes)
		group := uint32(piece.offset / groupBytes)
		// Most of a large discard meets groups that do not exist. The last piece
		// always goes to its lane, which checks that this is still the writer.
		if r.kind != lane.KindDiscard || volume.Group(group) != nil || done+piece.length == r.length {
			if r.data != nil {
				piece.data = r.data[done : done+piece.length]
			}
			if err := v.run(v.steward.LaneOf(group), piece); err != nil {
				return done, err
			}
		}
		done += piece.length
	}
	return done, nil
}

func (v *remote) run(queue int, r request) error {
	v.running.RLock()
	defer v.running.RUnlock()
	if v.released {
		return v.Err()
	}
	d := v.drivers[queue]
	w := d.takeWaiter()
	w.Kind, w.Offset, w.Length, w.Data, w.Reserve = r.kind, r.offset, r.length, r.data, r.reserve
	d.run(w)
	err := w.Err
	w.Data = nil
	d.returnWaiter(w)
	return err
}

func (v *remote) Flush() error { return v.flush(request{kind: lane.KindFlush}) }

func (v *remote) flush(r request) error {
	for queue := range v.drivers {
		if err := v.run(queue, r); err != nil {
			return err
		}
	}
	return v.syncOverflow()
}

func (v *remote) syncOverflow() error {
	if v.overflow != nil {
		return v.overflow.Sync()
	}
	return nil
}

func (v *remote) Resize(ctx context.Context, sizeBytes int64) error {
	return v.plane.Do(ctx, func() error { return v.steward.Resize(sizeBytes, sizeBytes) })
}

func (v *remote) Close() error {
	v.changing.Lock()
	defer v.changing.Unlock()
	return v.closeAfter(v.Flush(), v.Abandon)
}

// closeAfter takes the outcome of the last flush.
func (v *remote) closeAfter(err error, detach func() error) error {
	if err == nil {
		err = v.plane.Do(context.Background(), v.steward.CheckDelivery)
	}
	if err != nil && v.steward.Shared.Failure.Load() == nil {
		return fmt.Errorf("%w: %w", ErrUnflushed, err)
	}
	if closed := detach(); err == nil {
		return closed
	}
	return err
}

func (v *remote) Abandon() error {
	defer v.release()
	return v.plane.Do(context.Background(), v.steward.Detach)
}

func (v *remote) Delete() error {
	defer v.release()
	return v.plane.Do(context.Background(), v.steward.Delete)
}

func (v *remote) release() {
	v.End(ErrClosed)
	v.running.Lock()
	defer v.running.Unlock()
	if v.released {
		return
	}
	v.released = true
	v.plane.Close()
	for _, d := range v.drivers {
		d.close()
	}
	if v.overflow != nil {
		_ = v.overflow.Close() // what had to be kept has been synced
	}
}

func (v *remote) Extent(offset, length int64) (bytes int64, hole bool) {
	shared := v.steward.Shared
	if !v.isWriter() {
		return length, false // another writer may have filled them
	}
	groupBytes := shared.Map.GroupBytes()
	isHole := func(at int64) bool { return shared.Map.Group(uint32(at/groupBytes)) == nil }
	end := offset - offset%groupBytes + groupBytes
	for hole = isHole(offset); end < offset+length && isHole(end) == hole; {
		end += groupBytes
	}
	return min(end-offset, length), hole
}
