package steward

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// closeAttempts rides out a short loss of the link at a detach.
const closeAttempts = 4

// Detach gives the volume up and leaves its data on the servers. One server's
// confirmation is enough, since it tells the others.
func (v *Volume) Detach() error {
	v.closeOverflow()
	v.awaitDelivery()
	// A job that is cut short would leave columns behind until the next attach.
	v.awaitUntil(v.now+patience, func() bool {
		return v.failure != nil || len(v.busy) == 0 && v.committed(v.Shared.Map.Recorded())
	})
	floor := v.floor()
	if v.end(ErrDetached); errors.Is(v.failure, lane.ErrFenced) {
		return nil
	}
	for range closeAttempts {
		if v.closeAll(message.Close{Floor: floor, Keep: true}) > 0 {
			return nil
		}
	}
	return fmt.Errorf("no server confirmed the detach of %q, so they will purge it after their --client-ttl: "+
		"attach and detach it again before then", v.attachment.Name)
}

// Delete gives the volume up and removes it from the servers. It needs a lease,
// since without one the volume may already be another writer's.
func (v *Volume) Delete() error {
	v.awaitUntil(v.now+closeAttempts*patience, func() bool { return v.leased() || v.failure != nil })
	if errors.Is(v.failure, lane.ErrFenced) {
		return v.failure
	}
	if v.end(ErrDetached); !v.leased() {
		return v.notRemoved()
	}
	err := v.removeEverywhere()
	if err == nil && v.overflow != nil {
		return v.onDisk(v.overflow, v.overflow.Clear)
	}
	return err
}

func (v *Volume) notRemoved() error {
	return fmt.Errorf("too few servers answer to remove %q: run `memx volume rm` when they are back", v.attachment.Name)
}

func (v *Volume) removeEverywhere() error {
	var fenced, missed error
	together(&v.scheduler, v.connected(), func(s *server) {
		m := v.memberAt(s)
		expected := m != nil && m.up() && !v.isBystander(m)
		_, err := v.call(s, newRequest(wire.OpRemove, message.Remove{ID: v.open.ID, Epoch: v.open.Epoch}).until(v.now+patience))
		if refused(err, wire.StatusFenced) {
			fenced = lane.ErrFenced
		} else if err != nil && expected {
			missed = v.notRemoved()
		}
	})
	return cmp.Or(fenced, missed)
}
