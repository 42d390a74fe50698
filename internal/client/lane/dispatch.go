package lane

import (
	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// bulkPages is about what the windows let out at once. A large request that took
// more ops than that would only push their buffers out of the cache.
const bulkPages = 96

// span is the part of a request that falls in one row.
type span struct {
	at       message.Position
	group    volmap.Group
	from, to int    // bytes within the row
	data     []byte // the request's bytes for it; nil for a discard
}

// pages returns the columns that the span touches.
func (s *span) pages() erasure.Set {
	return erasure.Below((s.to+wire.PageBytes-1)/wire.PageBytes) &^ erasure.Below(s.from/wire.PageBytes)
}

// partial returns the columns that the span touches but does not cover.
func (s *span) partial() erasure.Set {
	whole := erasure.Below(s.to/wire.PageBytes) &^ erasure.Below((s.from+wire.PageBytes-1)/wire.PageBytes)
	return s.pages() &^ whole
}

// within returns the span's range in a column's page, and the request's bytes for it.
func (s *span) within(column int) (from, to int, data []byte) {
	start := column * wire.PageBytes
	from, to = max(s.from-start, 0), min(s.to-start, wire.PageBytes)
	if s.data != nil {
		data = s.data[start+from-s.from : start+to-s.from]
	}
	return from, to, data
}

// copyTo puts the span's bytes for a column into a page.
func (s *span) copyTo(page *[wire.PageBytes]byte, column int) {
	if from, to, data := s.within(column); data == nil {
		clear(page[from:to])
	} else {
		copy(page[from:to], data)
	}
}

// copyFrom fills the span's bytes for a column from a page.
func (s *span) copyFrom(page *[wire.PageBytes]byte, column int) {
	from, to, data := s.within(column)
	copy(data, page[from:to])
}

func (l *Lane) nextSpan(r *Request, group volmap.Group) span {
	rowBytes, offset := int64(l.code.K)*wire.PageBytes, r.Offset+r.carved
	row, from := offset/rowBytes, offset%rowBytes
	length := min(rowBytes-from, r.Length-r.carved)
	s := span{
		at:    message.Position{Group: uint32(row / wire.Rows), Row: uint16(row % wire.Rows)},
		group: group, from: int(from), to: int(from + length),
	}
	if r.Kind != KindDiscard {
		s.data = r.Data[r.carved:][:length]
	}
	return s
}

func (l *Lane) groupOf(r *Request) uint32 { return uint32(r.Offset / l.shared.Map.GroupBytes()) }

// outcome is how an attempt to start a request ended.
type outcome uint8

const (
	started outcome = iota // all of it is served, or with ops
	blocked                // it must wait for a change
	starved                // it must wait for an op
)

// dispatch starts as much waiting work as there are ops for, the user's first.
func (l *Lane) dispatch() {
	if !l.shared.leased(l.now) {
		return
	}
	l.reclaimAhead()
	l.drainBuffer()
	// A write that waits for an op does not hold up the reads behind it.
	var next *Request
	for r := l.ready.head; r != nil && len(l.free) > minFreeOps; r = next {
		next = r.next
		if r.Kind == KindFlush {
			l.startFlush(r)
			continue
		}
		switch l.carve(r) {
		case started:
			if l.ready.remove(r); r.ops == 0 {
				l.complete(r, r.Err)
			}
		case blocked:
			l.ready.remove(r)
			l.parked.push(r)
		case starved:
		}
	}
	l.drainBuffer()
	l.dispatchJobs()
	l.fetchAhead()
}

// carve serves a request from memory where it can, and starts ops for the rest.
func (l *Lane) carve(r *Request) outcome {
	if r.Err != nil {
		return started
	}
	index := l.groupOf(r)
	if g := l.gate(index); g != nil && (g.held || g.asked&NeedUnmap != 0 && r.Kind != KindRead) {
		return blocked
	}
	group := l.shared.Map.Group(index)
	switch {
	case group == nil:
		return l.carveMissing(r, index)
	case l.discardsGroup(r):
		l.ask(Need{Kind: NeedUnmap, Group: index})
		return blocked
	}
	for r.carved < r.Length && r.Err == nil {
		if r.ops >= 2 && (len(l.ops)-len(l.free)-l.ahead.unclaimed)*l.code.K >= bulkPages {
			return starved
		}
		s := l.nextSpan(r, group)
		h := l.healthOf(&s)
		var result outcome
		if r.Kind == KindRead {
			result = l.startRead(r, &s, h)
		} else {
			result = l.startWrite(r, &s, h)
		}
		if result != started {
			return result
		}
		r.carved += int64(s.to - s.from)
	}
	return started
}

// carveMissing serves a request for a group that does not exist, and so is all zeros.
func (l *Lane) carveMissing(r *Request, group uint32) outcome {
	if r.Kind == KindRead {
		clear(r.Data[r.carved:])
	} else if r.Kind == KindWrite && !wire.IsZero(r.Data[r.carved:]) {
		l.ask(Need{Kind: NeedPlace, Group: group, Reserve: r.Reserve})
		return blocked
	}
	return started
}

func (l *Lane) discardsGroup(r *Request) bool {
	groupBytes := l.shared.Map.GroupBytes()
	return r.Kind == KindDiscard && r.Offset%groupBytes == 0 && r.Length == groupBytes
}

func (l *Lane) startRead(r *Request, s *span, h health) outcome {
	entry := l.buffer.find(s.at)
	wanted := s.pages() &^ entry.held()
	if wanted != 0 && !l.claimAhead(r, s, wanted) {
		if wanted&^(h.usable|h.kept) != 0 && !l.readable(h) && l.stalled(h) {
			return blocked
		}
		if len(l.free) <= minFreeOps {
			return starved
		}
		l.repairIfSuspect(s)
		o := l.newOp(taskRead, s, r)
		o.wanted = wanted
		l.lock(o)
	}
	for c := range (s.pages() &^ wanted).All() {
		s.copyFrom(entry.pages[c], c)
	}
	return started
}

// writable reports whether a group can take writes now, and asks for help if it never will.
func (l *Lane) writable(group uint32, h health) bool {
	if l.ruined(h) {
		l.ask(Need{Kind: NeedRevival, Group: group})
	}
	return l.available(h)
}

func (l *Lane) startWrite(r *Request, s *span, h health) outcome {
	if !l.writable(s.at.Group, h) {
		return blocked
	}
	buffered := l.bufferable(r, s, h)
	if direct := s.pages() &^ buffered; direct != 0 {
		if !l.mayWrite() {
			return starved
		}
		o := l.newOp(taskWrite, s, r)
		o.written, o.partial = direct, direct&s.partial()
		for c := range direct.All() {
			s.copyTo(o.fresh[c].Page(), c)
		}
		l.lock(o)
	}
	if buffered != 0 {
		l.bufferWrite(s, buffered)
	}
	return started
}
