package client

import (
	"context"

	"github.com/memx/memx/client/block"
	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/paritylog"
	"github.com/memx/memx/internal/client/steward"
)

// Room says how much of a volume's data the servers in reach can take, once its redundancy
// is paid for. It assumes that no page is shared. Where there is no limit, as with an
// overflow or a backing file, a figure is math.MaxInt64.
type Room struct {
	// FreeBytes is what their free memory holds.
	FreeBytes int64
	// QuotaFreeBytes is what their quotas allow in page groups that do not exist yet.
	QuotaFreeBytes int64
	// TotalBytes is what they would hold if they were empty.
	TotalBytes int64
}

var unlimitedRoom = Room{steward.Unlimited, steward.Unlimited, steward.Unlimited}

// Room asks the servers. It fails while too few of them answer to place a page group.
func (v *Volume) Room(ctx context.Context) (Room, error) { return v.stack.room(ctx) }

// Capacity estimates how much the volume can hold now: what it has, and the room that is
// left on the servers and on the disk of its overflow file. It reads the whole map.
func (v *Volume) Capacity(ctx context.Context) (bytes int64, err error) { return v.stack.capacity(ctx) }

// Reserve returns the volume as a device whose writes, discards and flushes may use the
// little memory that full servers keep back. It is for the writes without which no room
// can be freed, such as a filesystem's journal, once they have failed with ENOSPC. With
// a parity log or a backing file it is the volume itself.
func (v *Volume) Reserve() block.Device {
	if bare, ok := v.stack.(*remote); ok {
		return reserved{bare}
	}
	return v
}

type reserved struct{ *remote }

func (r reserved) WriteAt(p []byte, offset int64) (int, error) {
	n, err := r.transfer(request{kind: lane.KindWrite, offset: offset, length: int64(len(p)), data: p, reserve: true})
	return int(n), err
}

func (r reserved) Discard(offset, length int64) error {
	_, err := r.transfer(request{kind: lane.KindDiscard, offset: offset, length: length, reserve: true})
	return err
}

func (r reserved) Flush() error { return r.flush(request{kind: lane.KindFlush, reserve: true}) }

// ask runs a question as a task of the control plane, which goes on if ctx ends.
func ask[T any](ctx context.Context, v *remote, question func() (T, error)) (answer T, err error) {
	answers := make(chan T, 1)
	err = v.plane.Do(ctx, func() error {
		answer, err := question()
		answers <- answer
		return err
	})
	if err != nil {
		return answer, err
	}
	return <-answers, nil
}

func (v *remote) room(ctx context.Context) (Room, error) {
	if v.overflow != nil {
		return unlimitedRoom, nil
	}
	room, err := ask(ctx, v, v.steward.Room)
	return Room(room), err
}

func (v *remote) capacity(ctx context.Context) (int64, error) {
	onServers, err := ask(ctx, v, v.steward.Capacity)
	if err != nil || v.overflow == nil {
		return onServers, err
	}
	onDisk, err := v.overflow.Capacity()
	return onServers + onDisk, err
}

// room counts what the cleaner can win back as free.
func (l *logged) room(ctx context.Context) (Room, error) {
	room, err := l.remote.room(ctx)
	if err != nil || room == unlimitedRoom {
		return room, err
	}
	capacity, err := l.capacity(ctx)
	return Room{
		FreeBytes:      max(capacity-l.log.LiveBytes(), 0),
		QuotaFreeBytes: steward.Unlimited,
		TotalBytes:     paritylog.DeviceBytes(room.TotalBytes),
	}, err
}

func (l *logged) capacity(ctx context.Context) (int64, error) {
	storeBytes, err := l.remote.capacity(ctx)
	return paritylog.DeviceBytes(storeBytes), err
}

func (b *backed) room(context.Context) (Room, error)      { return unlimitedRoom, nil }
func (b *backed) capacity(context.Context) (int64, error) { return b.Size(), nil }
