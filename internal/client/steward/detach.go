package steward

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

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
	v.end(ErrDetached)
	if errors.Is(v.failure, lane.ErrFenced) {
		return nil
	}
	if errors.Is(v.failure, errMapLost) {
		v.closeLost(floor)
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
// since without one the volume may already be another writer's; or else the map
// must be lost, so that nobody can attach it.
func (v *Volume) Delete() error {
	v.awaitUntil(v.now+closeAttempts*patience, func() bool { return v.leased() || v.failure != nil })
	if errors.Is(v.failure, lane.ErrFenced) {
		return v.failure
	}
	v.end(ErrDetached)
	if !v.leased() && !errors.Is(v.failure, errMapLost) {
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

// removeEverywhere deletes the volume as its writer.
func (v *Volume) removeEverywhere() error {
	var fenced, missed error
	removed := map[uint16]bool{}
	together(&v.scheduler, v.connected(), func(s *server) {
		m := v.memberAt(s)
		expected := m != nil && m.up() && !v.isBystander(m)
		_, err := v.call(s, newRequest(wire.OpRemove, message.Remove{ID: v.open.ID, Epoch: v.open.Epoch}).until(v.now+patience))
		switch {
		case refused(err, wire.StatusFenced):
			fenced = lane.ErrFenced
		case err != nil && expected:
			missed = v.notRemoved()
		case err == nil && m != nil:
			removed[m.index] = true
		}
	})
	// Every attach meets a write quorum: an earlier one would have fenced this writer, and a later one fails.
	final := fenced == nil
	for _, holders := range v.quorums {
		final = final && holders.Count(func(index uint16) bool { return removed[index] }) >= holders.WriteQuorum(v.root.M)
	}
	if final {
		v.recordRemoval(v.answering(), message.Removed{ID: v.open.ID, Epoch: v.open.Epoch})
	}
	return cmp.Or(fenced, missed)
}

// answering returns the servers that are connected, but for members that are known to be away.
func (v *Volume) answering() []*server {
	return slices.DeleteFunc(v.connected(), func(s *server) bool {
		m := v.memberAt(s)
		return m != nil && !m.up()
	})
}

// closeLost gives up a volume whose map is lost. A server that has never answered a ping was
// only just offered the volume, and would be left with an empty part that is never purged.
func (v *Volume) closeLost(floor uint64) {
	together(&v.scheduler, v.connected(), func(s *server) {
		m := v.memberAt(s)
		request := message.Close{Floor: floor, Keep: m != nil && m.renewedAt != 0}
		_, _ = v.call(s, newRequest(wire.OpClose, request).until(v.now+patience)) // the volume has failed either way
	})
}
