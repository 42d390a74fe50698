package serve

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/sparse"
	"github.com/memx/memx/internal/protocol/wire"
)

// fuzzCapacityBytes is small enough for a short input to fill.
const fuzzCapacityBytes = 32 * wire.PageBytes

// fuzzStep is one message, in few enough bytes that mutations hit what matters. Its body follows it.
type fuzzStep struct {
	Caller, Seconds      uint8
	Op                   wire.Op
	Flags                wire.Flags
	Queue, Context, Age  uint8
	Group                uint8
	Row, Offset, Length  uint16
	PageSeed, BodyLength uint8 // with a seed, the payload is the slice of a page
}

func (s fuzzStep) with(body []byte) []byte {
	s.BodyLength = uint8(len(body))
	b, _ := binary.Append(nil, binary.LittleEndian, s)
	return append(b, body...)
}

func (s fuzzStep) send(c *caller, body []byte) {
	if s.PageSeed != 0 {
		body = cellOf(int(s.PageSeed))[:min(s.Length, wire.PageBytes)]
	}
	c.version++
	c.rig.wait(time.Duration(s.Seconds) * time.Second)
	c.send(wire.Header{
		Op: s.Op, Flags: s.Flags, Queue: s.Queue, Context: s.Context, Version: c.version - uint64(s.Age),
		Group: uint32(s.Group), Row: s.Row, Offset: s.Offset, Length: s.Length,
	}, body)
}

func addSeeds(f *testing.F) {
	var fill []byte
	for i := range uint8(40) {
		fill = append(fill, fuzzStep{Op: wire.OpWrite, Context: i, Row: uint16(i % 30), Length: wire.PageBytes, PageSeed: i + 1}.with(nil)...)
	}
	f.Add(fill)
	takeover := opening(2, 2)
	takeover.Takeover = true
	page := fuzzStep{Op: wire.OpWrite, Flags: wire.FlagReturnOld | wire.FlagDelta, Length: wire.PageBytes, PageSeed: 1}.with(nil)
	for _, call := range []*wire.Call{
		control(wire.OpConnect, message.Connect{PadTo: 9000}), control(wire.OpUndo, message.Undo{Version: 5}),
		control(wire.OpList, message.List{}), control(wire.OpOpen, takeover), control(wire.OpPing, message.Ping{Floor: 9}),
		control(wire.OpClose, message.Close{}), control(wire.OpRemove, message.Remove{ID: 1}),
		control(wire.OpMapRead, message.MapRead{ID: 1}), mapWrite(message.MapBegin, 1, sparse.AppendExtent(nil, 9, []byte("map"))),
		control(wire.OpMend, message.Position{}),
		control(wire.OpRemoved, message.Removed{ID: 1, Epoch: 1}), control(wire.OpGone, message.Removed{ID: 1, Epoch: 1}),
		control(wire.OpDetails, uint64(1)), control(wire.OpPeers, wire.MAC{}), control(wire.OpCheck, message.Verdict{ID: 1}),
		{Op: wire.OpRead}, {Op: wire.OpCreate}, {Op: wire.OpDrop}, {Op: wire.OpColumns}, {Op: wire.OpRows}, {Op: wire.OpTorn},
	} {
		for who := range uint8(3) {
			f.Add(slices.Concat(page, fuzzStep{Caller: who, Op: call.Op, Length: wire.UnitBytes}.with(call.Body), page))
		}
	}
}

// FuzzSignedMessages plays clients that have the key and follow no rules.
func FuzzSignedMessages(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, input []byte) {
		r := newRig(t, wire.MaxMTU, fuzzCapacityBytes)
		defer r.Close()
		callers := []*caller{r.writer(), r.dial(), r.newCaller()}
		for {
			var step fuzzStep
			n, err := binary.Decode(input, binary.LittleEndian, &step)
			if err != nil {
				break
			}
			end := min(n+int(step.BodyLength), len(input))
			step.send(callers[int(step.Caller)%len(callers)], input[n:end])
			input = input[end:]
			if info := r.Describe(); info.UsedBytes+info.IndexBytes > info.CapacityBytes {
				t.Fatalf("%d bytes of pages and %d of index exceed %d", info.UsedBytes, info.IndexBytes, info.CapacityBytes)
			}
		}
		for _, id := range r.volumeIDs() {
			r.destroy(r.volumes[id])
		}
		if r.store.Used() != 0 || r.indexBytes() != 0 || r.logicalPages != 0 {
			t.Fatalf("no volume is left, but %d pages (%d logical) and %d bytes of index", r.store.Used(), r.logicalPages, r.indexBytes())
		}
	})
}
