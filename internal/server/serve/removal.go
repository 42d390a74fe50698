package serve

import (
	"cmp"
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/table"
)

const (
	// columnsPerTurn is a few milliseconds of freeing: other volumes' writers
	// would give up on a server that freed a large one all at once.
	columnsPerTurn = 128
	// maxNoticeInterval is the longest between a server's notices of detached volumes.
	maxNoticeInterval = time.Minute
)

func (e *Engine) remove(c *connection, remove message.Remove) wire.Status {
	v := e.volumes[remove.ID]
	switch {
	case v != nil && remove.Epoch != 0 && v.epoch > remove.Epoch:
		return wire.StatusFenced
	case remove.Force: // no server refuses it, and its writer must not create the volume again
		e.noteRemoved(message.Removed{ID: remove.ID, Epoch: cmp.Or(remove.Epoch, message.EveryEpoch)})
		return wire.StatusOK
	case v == nil:
		return wire.StatusOK
	case v.writer != c && e.now < v.leaseUntil && !v.unattended:
		return wire.StatusHeld
	}
	e.config.Logger.Info("volume removed", "volume", v.name)
	if v.writer == c || v.unattended {
		e.destroy(v)
	} else {
		e.destroyPart(v) // other servers may refuse this Remove
	}
	return wire.StatusOK
}

// destroyPart does not fence a writer whose lease has lapsed: if it comes back, it has lost one server, not the volume.
func (e *Engine) destroyPart(v *volume) {
	writer := v.writer
	e.destroy(v)
	if writer != nil {
		e.disconnect(writer)
	}
}

func (e *Engine) destroy(v *volume) {
	e.fence(v)
	delete(e.volumes, v.id)
	e.destroyed = append(e.destroyed, v)
	e.freeDestroyed()
}

// freeDestroyed frees some of the columns of the volumes that are gone.
func (e *Engine) freeDestroyed() {
	for budget := columnsPerTurn; len(e.destroyed) > 0 && budget > 0; budget-- {
		if v := e.destroyed[0]; len(v.groups) > 0 {
			e.freeColumn(v, table.ColumnKey{Volume: v.number, Group: v.groups[len(v.groups)-1]})
		} else {
			e.destroyed[0], e.destroyed = nil, e.destroyed[1:]
		}
	}
}

// expires reports whether the client TTL applies. It does not to a restored part that nobody
// has opened since: its writer may have detached, on servers that are still down.
func (v *volume) expires() bool { return !v.detached && v.renewals > 0 }

// purge deletes the volumes whose writer vanished long ago.
func (e *Engine) purge() {
	for _, id := range e.volumeIDs() {
		v := e.volumes[id]
		if !v.expires() || e.now-v.renewedAt < e.config.ClientTTL {
			continue
		} else if v.hasLog() {
			e.purgeCache(v)
			continue
		}
		e.config.Logger.Warn("purging the volume of a writer that vanished", "volume", v.name, "writer", v.writerName)
		e.destroyPart(v)
	}
}

// purgeCache frees some of what follows a write-back log. A writer that returns finds those columns lost.
func (e *Engine) purgeCache(v *volume) {
	for budget := 8 * columnsPerTurn; budget > 0 && len(v.groups) > 0 && v.groups[len(v.groups)-1] >= v.logGroups; budget-- {
		e.freeColumn(v, table.ColumnKey{Volume: v.number, Group: v.groups[len(v.groups)-1]})
	}
}

// giveNotice tells the other servers which volumes were detached, so that one
// which the detach did not reach keeps its part.
func (e *Engine) giveNotice() {
	if e.now < e.noticeAt {
		return
	}
	var detached []message.Detached
	for _, id := range e.volumeIDs() {
		if v := e.volumes[id]; v.detached && v.closedEpoch != 0 {
			detached = append(detached, message.Detached{ID: id, Epoch: v.closedEpoch})
			e.noticeAt = e.now + min(e.config.ClientTTL/8, maxNoticeInterval)
		}
	}
	e.broadcastNotices(detached)
}

func (e *Engine) broadcastNotices(detached []message.Detached) {
	for len(detached) > 0 {
		body, count := message.Fit(detached)
		e.outbox.Append(e.outbox.Start(wire.Broadcast()), e.config.Keys.Discovery(), &wire.Header{Op: wire.OpDetached}, body)
		detached = detached[count:]
	}
}

// takeNotice heeds another server's notice, unless a later writer has been here.
func (e *Engine) takeNotice(payload []byte) {
	for _, notice := range message.All[message.Detached](payload) {
		if v := e.volumes[notice.ID]; v != nil && v.epoch <= notice.Epoch {
			v.detached, v.unattended = true, true
		}
	}
}
