package sim

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	halfBytes = wire.PageBytes / 2
	// commonValues are written again and again, so that pages are shared.
	commonValues = 3
	// maxBusy keeps the search for a history's order short.
	maxBusy = 10
)

// writer is a client with a workload.
type writer struct {
	*client
	target  target
	serving bool
	tenure  *tenure
	open    []*access // those that have not returned
	busy    int       // requests under way
	// Its attach began and ended at these times.
	startedAt, settledAt time.Duration
	// leaving stops new requests, ahead of a clean detach.
	leaving bool
	// replaced is set once it has ended, or another has attached.
	replaced bool
}

// target takes a writer's requests: its client, or a layer over others.
type target interface {
	submit(kind lane.Kind, offset, length int64, data []byte, done func(err error))
	flush(done func(err error))
}

func (w *writer) writing() bool { return w.serving && w.err == nil && !w.gone }

// fill makes the half page that stands for a value.
func fill(half []byte, value uint64) {
	for i := 0; i < halfBytes; i += 8 {
		binary.LittleEndian.PutUint64(half[i:], value*uint64(i+1))
	}
}

func valueOf(half []byte) (uint64, bool) {
	var want [halfBytes]byte
	value := binary.LittleEndian.Uint64(half)
	fill(want[:], value)
	return value, want == [halfBytes]byte(half)
}

// split reports whether a page is written in halves. The others must never be seen torn.
func split(offset int64) bool { return offset/wire.PageBytes%3 == 1 }

func registerBytes(offset int64) int64 {
	if split(offset) {
		return halfBytes
	}
	return wire.PageBytes
}

func (r *run) rowBytes() int64   { return int64(r.k) * wire.PageBytes }
func (r *run) groupBytes() int64 { return r.rowBytes() * wire.Rows }

// goesOn reports whether a writer makes further requests. Once more servers are lost than the
// code covers, each may rightly wait out its timeout, and a series of them would pass for a hang.
func (r *run) goesOn(w *writer) bool {
	return w.writing() && !w.leaving && (!r.calming || !r.overwhelmed)
}

// burst has a writer make some requests, several at a time.
func (r *run) burst(w *writer, requests int) {
	var next func()
	next = func() {
		if requests--; requests >= 0 && r.goesOn(w) && w.busy < maxBusy {
			r.request(w, func() { r.after(r.upTo(oneOf(r.world, 1, 1, 500*time.Microsecond)), next) })
		}
	}
	for range 1 + r.random.IntN(6) {
		next()
	}
}

func (r *run) request(w *writer, then func()) {
	group, pages := int64(r.random.IntN(r.groups)), int(r.usedRows)*r.k
	first := r.random.IntN(pages)
	offset := group*r.groupBytes() + int64(first)*wire.PageBytes
	length := int64(1+r.random.IntN(oneOf(r.world, 1, 1, pages-first))) * wire.PageBytes
	if split(offset) && r.chance(0.5) {
		offset, length = offset+oneOf[int64](r.world, 0, halfBytes), halfBytes
	}
	switch roll := r.random.IntN(100); {
	case roll < 6:
		r.scan(w, group*r.groupBytes(), first, oneOf(r.world, 1, 1, 2, -1), then)
	case roll < 42:
		r.transfer(w, lane.KindRead, offset, length, then)
	case roll < 88:
		r.transfer(w, lane.KindWrite, offset, length, then)
	case roll < 93:
		r.transfer(w, lane.KindDiscard, offset, length, then)
	case roll < 94:
		r.transfer(w, lane.KindDiscard, group*r.groupBytes(), r.groupBytes(), then)
	default:
		r.flush(w, func(error) { then() })
	}
}

// scan reads pages a stride apart, one after another, which starts read-ahead.
func (r *run) scan(w *writer, groupOffset int64, page, stride int, then func()) {
	if page < 0 || page >= int(r.usedRows)*r.k || !r.goesOn(w) {
		then()
		return
	}
	r.transfer(w, lane.KindRead, groupOffset+int64(page)*wire.PageBytes, wire.PageBytes, func() {
		r.after(r.upTo(300*time.Microsecond), func() { r.scan(w, groupOffset, page+stride, stride, then) })
	})
}

func (r *run) flush(w *writer, then func(err error)) {
	called := r.now
	w.busy++
	w.target.flush(func(err error) {
		if w.busy--; err == nil {
			w.tenure.flushedAt = max(w.tenure.flushedAt, called)
		} else {
			r.judge(w, "flush", -1, 0, err)
		}
		then(err)
	})
}

// transfer makes one request, and puts it in the history.
func (r *run) transfer(w *writer, kind lane.Kind, offset, length int64, then func()) {
	var data []byte
	if kind != lane.KindDiscard {
		data = make([]byte, length)
	}
	var accesses []*access
	end := min(offset+length, offset/r.groupBytes()*r.groupBytes()+r.usedRows*r.rowBytes())
	for at := offset; at < end; at += registerBytes(at) {
		a := &access{tenure: w.tenure, write: kind != lane.KindRead, called: r.now, done: forever}
		if kind == lane.KindWrite {
			if r.values++; r.chance(0.15) {
				a.value = r.random.Uint64N(commonValues)
			} else {
				a.value = commonValues + r.values
			}
			for half := at; half < at+registerBytes(at); half += halfBytes {
				fill(data[half-offset:], a.value)
			}
		}
		accesses = append(accesses, a)
		r.history.add(at, a)
	}
	w.open = append(w.open, accesses...)
	w.busy++
	w.target.submit(kind, offset, length, data, func(err error) {
		w.busy--
		w.open = slices.DeleteFunc(w.open, func(a *access) bool { return slices.Contains(accesses, a) })
		at := offset
		for _, a := range accesses {
			if a.done, a.succeeded = r.now, err == nil; kind == lane.KindRead && err == nil {
				r.takeValue(a, at, data[at-offset:][:registerBytes(at)])
			}
			at += registerBytes(at)
		}
		if err != nil {
			r.judge(w, [...]string{"read", "write", "discard"}[kind], offset, end, err)
		} else {
			r.result.Requests++
		}
		then()
	})
}

func (r *run) takeValue(a *access, offset int64, data []byte) {
	value, whole := valueOf(data)
	if len(data) > halfBytes {
		second, secondWhole := valueOf(data[halfBytes:])
		whole = whole && secondWhole && second == value
	}
	if a.value = value; !whole {
		r.fail(fmt.Errorf("%s read bytes at offset %d that nobody wrote", a.tenure.name, offset))
	}
}
