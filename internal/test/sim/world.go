// Package sim runs the real client and server logic on a fake clock and a fake
// link, under faults, and checks what the clients saw. Everything follows from
// one seed.
package sim

import (
	"container/heap"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/memx/memx/internal/protocol/wire"
)

// maxEvents ends a run that spins without its clock getting anywhere.
const maxEvents = 20_000_000

type event struct {
	at    time.Duration
	order uint64
	do    func()
}

type eventHeap []event

func (h eventHeap) Len() int      { return len(h) }
func (h eventHeap) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h eventHeap) Less(i, j int) bool {
	return h[i].at < h[j].at || h[i].at == h[j].at && h[i].order < h[j].order
}

// Push and Pop only make room: the events go in and out without being boxed.
func (h *eventHeap) Push(any) {}
func (h *eventHeap) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}

// world is the clock, the source of chance, and the network.
type world struct {
	now        time.Duration
	random     *rand.Rand
	events     eventHeap
	count      uint64
	eventLimit uint64
	trace      io.Writer

	mtu    int
	keys   *wire.Keyring
	hosts  []*host
	faults linkFaults
	cuts   map[[2]*host]int
	spare  [][]byte
	frames uint64
	// traffic, unless nil, counts what is sent by operation.
	traffic map[wire.Op]volumeOfFrames
	// tap, unless nil, sees each frame that is sent, and can have it lost.
	tap func(frame []byte) (lose bool)
}

type volumeOfFrames struct{ frames, bytes int }

func newWorld(seed uint64, trace io.Writer) *world {
	return &world{
		now: time.Second, random: rand.New(rand.NewPCG(seed, 0x6d656d78)), trace: trace, eventLimit: maxEvents,
		mtu: 1500, keys: wire.NewKeyring(wire.InsecureKey()), cuts: map[[2]*host]int{},
	}
}

func (w *world) after(delay time.Duration, do func()) {
	w.count++
	w.events = append(w.events, event{w.now + delay, w.count, do})
	heap.Push(&w.events, nil)
}

// runUntil goes on until done returns true or the time is up, and returns done's last result.
func (w *world) runUntil(limit time.Duration, done func() bool) bool {
	for end := w.now + limit; !done(); {
		if len(w.events) == 0 || w.events[0].at > end {
			w.now = end
			return false
		}
		if w.count > w.eventLimit {
			panic("the simulation spins")
		}
		next := w.events[0]
		heap.Pop(&w.events)
		w.now = next.at
		next.do()
	}
	return true
}

func (w *world) runFor(duration time.Duration) { w.runUntil(duration, func() bool { return false }) }

func (w *world) chance(probability float64) bool {
	return probability > 0 && w.random.Float64() < probability
}

func (w *world) upTo(limit time.Duration) time.Duration {
	return time.Duration(w.random.Int64N(int64(limit) + 1))
}

func oneOf[T any](w *world, choices ...T) T { return choices[w.random.IntN(len(choices))] }

func (w *world) newSeed() (seed [32]byte) {
	binary.LittleEndian.PutUint64(seed[:], w.random.Uint64())
	return seed
}

func (w *world) note(format string, args ...any) {
	if w.trace != nil {
		_, _ = fmt.Fprintf(w.trace, "%12.6f "+format+"\n", append([]any{w.now.Seconds()}, args...)...)
	}
}

// traceHandler puts a node's log into the trace.
type traceHandler struct {
	slog.Handler
	world *world
	name  string
}

func (w *world) logger(name string) *slog.Logger {
	return slog.New(traceHandler{slog.DiscardHandler, w, name})
}

func (h traceHandler) Enabled(context.Context, slog.Level) bool { return h.world.trace != nil }

func (h traceHandler) Handle(_ context.Context, record slog.Record) error {
	line := record.Message
	for attr := range record.Attrs {
		line += " " + attr.String()
	}
	h.world.note("%s: %s", h.name, line)
	return nil
}
