package lane

import (
	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// Read-ahead is a read op with no request yet. It keeps its shared lock on the row
// for as long as it keeps the cells, and any op that would change the row, like
// any change of members, leases or gates, ends it first. So it is never stale.

const (
	// streams is how many interleaved runs of reads are told apart.
	streams = 4
	// runLength is how many equal strides make a run.
	runLength = 2
	// maxStrideBytes is the farthest apart that two reads of a run may be.
	maxStrideBytes = 1 << 20
)

// stream is a run of reads of one length, a constant stride apart.
type stream struct {
	offset, length, stride int64
	run                    int
	fetched                int64 // how many strides beyond offset have been started
	due                    bool
	seen                   uint64
}

type readAhead struct {
	streams   [streams]stream
	reads     uint64
	due       bool
	ops       int // ops that have cells for later reads
	unclaimed int // those of them with no request
}

// observe fits a read into a stream, or starts one in place of the stalest.
func (a *readAhead) observe(r *Request) {
	a.reads++
	choice, nearest := &a.streams[0], int64(maxStrideBytes+1)
	for i := range a.streams {
		s := &a.streams[i]
		stride := r.Offset - s.offset
		if stride != 0 && stride == s.stride && r.Length == s.length {
			s.offset, s.run, s.fetched, s.seen = r.Offset, s.run+1, max(s.fetched-1, 0), a.reads
			s.due = s.run >= runLength
			a.due = a.due || s.due
			return
		}
		if distance := max(stride, -stride); distance < nearest && s.run < runLength && s.seen != 0 {
			choice, nearest = s, distance
		} else if nearest > maxStrideBytes && s.seen < choice.seen {
			choice = s
		}
	}
	stride := r.Offset - choice.offset
	if nearest > maxStrideBytes {
		stride = 0
	}
	*choice = stream{offset: r.Offset, length: r.Length, stride: stride, run: 1, seen: a.reads}
}

func (o *op) unclaimed() bool { return o.ahead != 0 && o.request == nil }

// fetchAhead tops up the streams that have used half of what was fetched for them.
func (l *Lane) fetchAhead() {
	if !l.ahead.due || l.ready.head != nil {
		return
	}
	l.ahead.due = false
	for i := range l.ahead.streams {
		s := &l.ahead.streams[i]
		if !s.due {
			continue
		}
		// The depth grows with the run, so that a short one wastes little.
		depth := min(l.config.ReadAheadBytes/max(s.length, wire.PageBytes), 2*int64(s.run))
		for s.due = s.fetched <= depth/2; s.due && s.fetched < depth && l.fetchStride(s); {
			s.fetched++
		}
		s.due = false
	}
}

// fetchStride starts on a stream's next read, if it lies in the same group and that is whole.
func (l *Lane) fetchStride(s *stream) bool {
	r, groupBytes := Request{Kind: KindDiscard, Offset: s.offset + (s.fetched+1)*s.stride, Length: s.length}, l.shared.Map.GroupBytes()
	index := uint32(s.offset / groupBytes)
	group := l.shared.Map.Group(index)
	if start := int64(index) * groupBytes; r.Offset < start || r.Offset+r.Length > start+groupBytes ||
		group == nil || l.gate(index) != nil || len(l.suspects) > 0 || group.Stale()&l.code.Data != 0 ||
		l.health(group, message.Position{Group: index}).usable&l.code.Data != l.code.Data {
		return false
	}
	for r.carved < r.Length {
		next := l.nextSpan(&r, group)
		r.carved += int64(next.to - next.from)
		if o := l.findAhead(next.at); o != nil {
			o.ahead |= next.pages()
			l.schedule(o)
			continue
		}
		if l.ahead.ops >= len(l.ops)/4 {
			l.evictAhead()
		}
		if l.ahead.ops >= len(l.ops)/4 || len(l.free) <= len(l.ops)/2 {
			return false
		}
		o := l.newOp(taskRead, &span{at: next.at, group: group}, nil)
		o.ahead, o.aheadAt = next.pages(), l.ahead.reads
		l.ahead.ops++
		l.ahead.unclaimed++
		l.lock(o)
	}
	return true
}

// findAhead returns a row's unclaimed op that is still fetching.
func (l *Lane) findAhead(at message.Position) *op {
	for o := l.locks[bucketOf(at)%lockBuckets]; o != nil; o = o.behind {
		if o.at == at && o.unclaimed() && o.phase == phaseRead {
			return o
		}
	}
	return nil
}

// claimAhead gives a read the op that has, or is fetching, its cells.
func (l *Lane) claimAhead(r *Request, s *span, wanted erasure.Set) bool {
	if l.ahead.unclaimed == 0 {
		return false
	}
	for o := l.locks[bucketOf(s.at)%lockBuckets]; o != nil; o = o.behind {
		if o.at == s.at && o.unclaimed() && o.phase != phaseQueued && wanted&^o.ahead == 0 {
			o.span, o.wanted, o.request, o.phase = *s, wanted, r, phaseRead
			r.ops++
			l.ahead.unclaimed--
			l.schedule(o)
			return true
		}
	}
	return false
}

// keepAhead has a read op that is done hold its other cells, unless somebody needs its row.
func (l *Lane) keepAhead(o *op) bool {
	for other := o.behind; other != nil; other = other.behind {
		if other.at == o.at && other.task != taskRead {
			return false
		}
	}
	if l.gate(o.at.Group) != nil {
		return false
	}
	r := o.request
	o.ahead, o.wanted, o.request, o.data, o.phase = o.ahead&^o.wanted, 0, nil, nil, phaseCached
	o.floor.Store(0)
	if r != nil {
		l.ahead.unclaimed++
		l.leave(r, nil)
	}
	return true
}

// dropAhead ends the read-ahead of a row that is about to change.
func (l *Lane) dropAhead(at message.Position) {
	var next *op
	for o := l.locks[bucketOf(at)%lockBuckets]; o != nil && l.ahead.unclaimed > 0; o = next {
		if next = o.behind; o.at == at && o.unclaimed() {
			l.finish(o, nil)
		}
	}
}

// evictAhead frees the ops whose reads never came.
func (l *Lane) evictAhead() {
	for i := range l.ops {
		if o := &l.ops[i]; o.unclaimed() && l.ahead.reads-o.aheadAt > streams*wire.Rows {
			l.finish(o, nil)
		}
	}
}

// reclaimAhead takes the ops back from read-ahead when real work is short of them.
func (l *Lane) reclaimAhead() {
	if len(l.free) > len(l.ops)/4 {
		return
	}
	for i := 0; l.ahead.unclaimed > 0 && i < len(l.ops); i++ {
		if o := &l.ops[i]; o.unclaimed() {
			l.finish(o, nil)
		}
	}
}
