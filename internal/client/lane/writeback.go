package lane

import (
	"time"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	// mergeWindow is how long a buffered page waits for the rest of its row.
	mergeWindow = 2 * time.Millisecond
	// refusedRetry is the pause before a buffered row that failed is tried again.
	refusedRetry = 200 * time.Millisecond
	// From bypassBytes on, a write is mostly whole rows, and a copy gains nothing.
	bypassBytes = 128 << 10
	// From nearlyFull on, writes are not acknowledged ahead of the server, so
	// that a lack of room is reported to the write that meets it.
	nearlyFull = wire.LoadFull * 9 / 10
)

// bufferable returns the pages of a span that go to the buffer. Those that it
// holds always do, which keeps the writes to a page in order.
func (l *Lane) bufferable(r *Request, s *span, h health) erasure.Set {
	b := &l.buffer
	held := b.find(s.at).held() & s.pages()
	added := s.pages() &^ s.partial() &^ held
	if r.Kind != KindWrite || r.Length >= bypassBytes || added.Len() > len(b.freePages) || b.refused.head != nil {
		return held
	}
	for c := range h.usable.All() {
		if l.peers[s.group.Column(c).Member()].Load() >= nearlyFull {
			return held
		}
	}
	return held | added
}

func (l *Lane) bufferWrite(s *span, pages erasure.Set) {
	b := &l.buffer
	e := b.add(s.at, pages)
	for c := range pages.All() {
		s.copyTo(e.pages[c], c)
	}
	if e.dirty == 0 {
		e.dirtyGeneration, e.dueAt = b.generation, l.now+mergeWindow
		b.outstanding++
	}
	e.dirty |= pages
	switch {
	case e.writingGeneration != 0 || e.list == &b.due || e.list == &b.refused:
	case e.dirty == l.code.Data:
		b.due.push(e)
	case e.list == nil:
		b.young.push(e)
	}
}

// drainBuffer starts ops for the buffered rows that are whole or old, or in the way.
func (l *Lane) drainBuffer() {
	b := &l.buffer
	if b.outstanding == 0 {
		return
	}
	hurry := l.flushes.head != nil || b.crowded()
	for e := b.young.head; e != nil && (hurry || e.dueAt <= l.now); e = b.young.head {
		b.due.push(e)
	}
	for e := b.refused.head; e != nil && e.dueAt <= l.now; e = b.refused.head {
		b.due.push(e)
	}
	var next *entry
	for e := b.due.head; e != nil && l.mayWrite(); e = next {
		next = e.next
		if g := l.gate(e.at.Group); g != nil && g.held {
			continue
		}
		group := l.shared.Map.Group(e.at.Group)
		if !l.writable(e.at.Group, l.health(group, e.at)) {
			e.dueAt = l.now + refusedRetry
			b.refused.push(e)
			continue
		}
		e.unlist()
		o := l.newOp(taskWrite, &span{at: e.at, group: group}, nil)
		o.entry, o.written = e, e.dirty
		for c := range e.dirty.All() {
			*o.fresh[c].Page() = *e.pages[c]
		}
		e.dirty, e.dirtyGeneration, e.writingGeneration = 0, 0, e.dirtyGeneration
		l.lock(o)
	}
}

func (l *Lane) bufferDeadline() time.Duration {
	deadline := wire.Never
	for _, e := range [...]*entry{l.buffer.young.head, l.buffer.refused.head} {
		if e != nil && e.dueAt > l.now {
			deadline = min(deadline, e.dueAt)
		}
	}
	return deadline
}

// bufferWritten takes the outcome of an entry's op. What failed stays in the
// buffer, to be read from there and tried again.
func (l *Lane) bufferWritten(e *entry, err error) {
	b, generation := &l.buffer, e.writingGeneration
	e.writingGeneration = 0
	l.settleFlushes(generation, err)
	if err == nil {
		if b.release(e, e.valid&^e.dirty); e.dirty != 0 {
			b.due.push(e)
		}
		return
	}
	if e.dirty == 0 {
		b.outstanding++
	}
	e.dirty, e.dirtyGeneration, e.dueAt = e.valid, generation, l.now+refusedRetry
	b.refused.push(e)
}

// dropBuffered forgets the buffered rows of a deleted group, which have no ops.
func (l *Lane) dropBuffered(group uint32) {
	for i := range l.buffer.entries {
		if e := &l.buffer.entries[i]; e.valid != 0 && e.at.Group == group {
			l.settleFlushes(e.dirtyGeneration, nil)
			l.buffer.release(e, e.valid)
		}
	}
}

func (l *Lane) startFlush(r *Request) {
	b := &l.buffer
	if b.outstanding == 0 {
		l.complete(r, nil)
		return
	}
	l.ready.remove(r)
	l.flushes.push(r)
	r.ops, r.generation = b.outstanding, b.generation
	b.generation++
	for e := b.refused.head; e != nil; e = b.refused.head {
		b.due.push(e)
	}
}

// settleFlushes tells the waiting flushes that a row of some generation is done.
func (l *Lane) settleFlushes(generation uint64, err error) {
	l.buffer.outstanding--
	var next *Request
	for r := l.flushes.head; r != nil; r = next {
		if next = r.next; r.generation < generation {
			continue
		}
		if r.ops--; r.ops == 0 || err != nil {
			l.complete(r, err)
		}
	}
}
