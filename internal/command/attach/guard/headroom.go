package guard

import (
	"context"
	"math"
	"sync"

	"github.com/memx/memx/internal/protocol/wire"
)

const (
	// maxHeadroomShare keeps a large journal from taking most of a small cluster.
	maxHeadroomShare = 4
	// reserveGroups is how far servers let a volume go over its quota.
	reserveGroups = 8
	// leastWriteBytes is the room for data below which the filesystem counts as full.
	leastWriteBytes = 1 << 20
)

// demand is the most that a write may take of the servers' memory, and of their quotas.
type demand struct{ memory, quota int64 }

// budget follows one kind of room between measurements. The counts of bytes only ever rise.
type budget struct {
	taken, finished int64
	spare           int64 // the room above the headroom, when it was measured
	unmeasured      int64 // finished, just before that
	limit           int64 // taken may go this far without a new measurement
}

func (b *budget) allows(bytes int64) bool { return bytes == 0 || b.taken+bytes <= b.limit }

// left is the room that remains if every write since the measurement needs all that it has taken.
func (b *budget) left() int64 { return b.spare - (b.taken - b.unmeasured) }

func (b *budget) fits(bytes int64) bool { return bytes == 0 || bytes <= b.left() }

func (b *budget) couldFit(bytes int64) bool { return bytes == 0 || bytes <= b.spare }

// update leaves half of the room to other volumes until the next measurement, unless little is left.
func (b *budget) update(spare, finishedBefore int64) {
	b.spare, b.unmeasured = min(spare, math.MaxInt64/2), finishedBefore
	b.limit = b.taken + max(b.left()/2, min(b.left(), leastWriteBytes))
}

// level is how much room the last measurement found.
type level struct {
	memoryShort, quotaShort bool
	// quotaTight says that more than half of the quota is used.
	quotaTight bool
}

func (l level) short() bool { return l.memoryShort || l.quotaShort }

// headroom decides whether a write leaves enough room for metadata.
type headroom struct {
	volume      Volume
	groupBytes  int64
	wantedBytes int64

	measuring sync.Mutex

	mu            sync.Mutex
	progress      sync.Cond // a write has finished
	memory, quota budget
	denied        bool // a write has not fitted since the watcher last asked
}

func (h *headroom) init(volume Volume) {
	h.volume, h.progress.L = volume, &h.mu
	h.groupBytes = int64(max(volume.Redundancy().K, 1)) * wire.Rows * wire.PageBytes
}

// costOf counts whole page groups against the quota, as the servers do.
func (h *headroom) costOf(offset, length int64) demand {
	cost := demand{memory: length}
	for at := offset - offset%h.groupBytes; at < offset+length; at += h.groupBytes {
		if _, hole := h.volume.Extent(at, 1); hole {
			cost.quota += h.groupBytes
		}
	}
	return cost
}

// take is the quick way, which asks no server.
func (h *headroom) take(cost demand) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.memory.allows(cost.memory) || !h.quota.allows(cost.quota) {
		return false
	}
	h.charge(cost)
	return true
}

func (h *headroom) charge(cost demand) {
	h.memory.taken += cost.memory
	h.quota.taken += cost.quota
}

// overdraw takes from the headroom itself.
func (h *headroom) overdraw(cost demand) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.charge(cost)
}

// finish must follow each write that took room.
func (h *headroom) finish(cost demand) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.memory.finished += cost.memory
	h.quota.finished += cost.quota
	h.progress.Broadcast()
}

// measureAndTake refuses a write only for room that is really gone, and not
// for what writes under way might take.
func (h *headroom) measureAndTake(cost demand) bool {
	for !h.take(cost) {
		_ = h.volume.Flush() // the servers count buffered writes only once they have them
		h.measure()
		if taken, decided := h.decide(cost); decided {
			return taken
		}
	}
	return true
}

// decide waits for a write under way if the answer depends on it.
func (h *headroom) decide(cost demand) (taken, decided bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case h.memory.fits(cost.memory) && h.quota.fits(cost.quota):
		h.charge(cost)
		return true, true
	case !h.memory.couldFit(cost.memory) || !h.quota.couldFit(cost.quota):
		h.denied = true
		return false, true
	case h.memory.finished < h.memory.taken:
		h.progress.Wait()
	}
	return false, false
}

// measure asks the servers for their room.
func (h *headroom) measure() level {
	h.measuring.Lock()
	defer h.measuring.Unlock()
	h.mu.Lock()
	memoryBefore, quotaBefore := h.memory.finished, h.quota.finished
	h.mu.Unlock()

	room, err := h.volume.Room(context.Background())
	if err != nil {
		// Writes then wait for the servers, or fail for the true reason.
		room.FreeBytes, room.QuotaFreeBytes, room.TotalBytes = math.MaxInt64, math.MaxInt64, math.MaxInt64
	}
	keptBytes := min(h.wantedBytes, room.TotalBytes/maxHeadroomShare)

	h.mu.Lock()
	defer h.mu.Unlock()
	h.memory.update(room.FreeBytes-keptBytes, memoryBefore)
	h.quota.update(room.QuotaFreeBytes-max(keptBytes-reserveGroups*h.groupBytes, 0), quotaBefore)
	return level{
		memoryShort: h.memory.spare < leastWriteBytes,
		quotaShort:  h.quota.spare < h.groupBytes,
		quotaTight:  room.QuotaFreeBytes < room.TotalBytes/2,
	}
}

// takeDenied reports whether a write has not fitted since the last call.
func (h *headroom) takeDenied() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	denied := h.denied
	h.denied = false
	return denied
}
