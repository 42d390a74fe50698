package serve

import (
	"bytes"
	"encoding/gob"
	"errors"
	"os"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/sparse"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/dedup"
)

// reload replaces the rig's engine.
func (r *rig) reload() {
	r.t.Helper()
	handover, err := r.HandOver()
	if err != nil {
		r.t.Fatal(err)
	}
	config := r.config
	config.Seed[1]++
	if r.Engine, err = TakeOver(config, handover); err != nil {
		r.t.Fatal(err)
	}
}

// busyRig has some of everything: a writer, pages, a map and a draft, and a volume that is being freed.
func busyRig(t rapid.TB) (*rig, *caller) {
	r := newRig(t, 9000, 16<<20)
	c := r.writer()
	c.succeed(write(0, 0, 0, cellOf(1)), write(0, 1, 0, cellOf(1)), write(0, 2, 0, cellOf(2)))
	for _, action := range []message.MapAction{message.MapBegin, message.MapPromote, message.MapBegin} {
		call := control(wire.OpMapWrite, message.MapWrite{Action: action, Stamp: message.Stamp{Epoch: 1, Sequence: 1}})
		call.Body = sparse.AppendExtent(sparse.AppendExtent(call.Body, 700, []byte("map")), sparse.AnnexOffset, []byte("annex"))
		c.succeed(call)
	}
	other, open := r.dial(), opening(1, 2)
	open.ID, open.Name = 2, message.NewText("other")
	other.succeed(control(wire.OpOpen, open))
	for group := range uint32(columnsPerTurn + 2) {
		other.succeed(&wire.Call{Op: wire.OpCreate, Group: group})
	}
	r.destroy(r.volumes[2])
	return r, c
}

func TestAReloadKeepsSessionsAndOutcomes(t *testing.T) {
	r, c := busyRig(t)
	defer func() { r.Close() }()
	before := r.Describe()
	c.succeed(write(0, 2, wire.FlagDelta, cellOf(2)))
	delta := r.requests[len(r.requests)-1]
	r.reload()
	r.deliver([][]byte{delta}) // applied twice, it would bring the page back
	c.expectRow(2, cellOf(0))
	c.expectRow(1, cellOf(1))
	if after := r.Describe(); after.Incarnation != before.Incarnation || r.columns != 1 {
		t.Errorf("incarnation %x became %x, with %d columns", before.Incarnation, after.Incarnation, r.columns)
	}
	r.dial().expect(wire.StatusHeld, control(wire.OpOpen, opening(2, 3)))
	r.wait(message.Lease)
	r.dial().succeed(control(wire.OpOpen, opening(2, 3)))
	r.reload()
	c.expect(wire.StatusFenced, read(0, 1))
}

// Reference counts and the index go on too: equal pages are shared across reloads, and all are freed in the end.
func TestReloadsAmongWrites(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := newRig(t, 9000, 16<<20)
		defer func() { r.Close() }()
		c := r.writer()
		var rows [6]int
		t.Repeat(map[string]func(*rapid.T){
			"reload": func(*rapid.T) { r.reload() },
			"write": func(t *rapid.T) {
				row := rapid.IntRange(0, len(rows)-1).Draw(t, "row")
				rows[row] = rapid.IntRange(0, 3).Draw(t, "content")
				c.succeed(write(0, uint16(row), 0, cellOf(rows[row])))
			},
		})
		distinct := map[int]bool{0: true}
		for row, content := range rows {
			c.expectRow(uint16(row), cellOf(content))
			distinct[content] = true
		}
		c.succeed(control(wire.OpPing, message.Ping{Floor: c.version}))
		if used := r.store.Used(); used != int64(len(distinct)-1) {
			t.Fatalf("%d pages hold %v", used, rows)
		}
		c.succeed(control(wire.OpRemove, message.Remove{ID: 1}))
		if used := r.store.Used(); used != 0 {
			t.Fatalf("%d pages are left", used)
		}
	})
}

func TestAReloadTakesUpALowerCapacity(t *testing.T) {
	r, c := busyRig(t)
	defer func() { r.Close() }()
	r.config.CapacityBytes = 4 << 20
	r.reload()
	c.expectRow(2, cellOf(2))
	if got := r.Describe().CapacityBytes; got != 4<<20 {
		t.Errorf("the capacity is %d", got)
	}
}

func TestHandOverWaitsForTheDisk(t *testing.T) {
	r, _ := busyRig(t)
	defer r.Close()
	r.save.draft = &draft{volume: r.volumes[1]}
	if _, err := r.HandOver(); !errors.Is(err, ErrDiskBusy) {
		t.Errorf("got %v", err)
	}
}

func encodeHandover(t testing.TB, h *handedEngine) []byte {
	var handover bytes.Buffer
	if err := gob.NewEncoder(&handover).Encode(h); err != nil {
		t.Fatal(err)
	}
	return handover.Bytes()
}

func TestTakeOverRefuses(t *testing.T) {
	r, c := busyRig(t)
	defer r.Close()
	for want, spoil := range map[string]func(*handedEngine, *Config){
		"version":      func(h *handedEngine, _ *Config) { h.Version = handoverVersion + 1 },
		"key":          func(_ *handedEngine, config *Config) { config.Keys = wire.NewKeyring(wire.InsecureKey()) },
		"is missing":   func(h *handedEngine, _ *Config) { h.Store.Slabs[0] = dedup.SlabState{Index: 9, Used: dedup.SlabPages} },
		"listed twice": func(h *handedEngine, _ *Config) { h.Destroyed[0].Columns[0] = h.Volumes[0].Columns[0] },
		"no volume":    func(h *handedEngine, _ *Config) { h.Volumes[0].Writer = 0 },
		"the map":      func(h *handedEngine, _ *Config) { h.Volumes[0].Copy.Extents = []byte{1} },
	} {
		h, config := r.handed(), r.config
		spoil(h, &config)
		if _, err := TakeOver(config, encodeHandover(t, h)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want an error with %q, got %v", want, err)
		}
	}
	c.expectRow(2, cellOf(2))
}

// The sample has a value in every field. If one is renamed, it reads as zero, and so would a running server's.
func TestTheFirstHandoverFormatIsRead(t *testing.T) {
	const path = "../../../testdata/formats/handover-engine.v1"
	var filled handedEngine
	new(filler).fill(reflect.ValueOf(&filled).Elem())
	if os.Getenv("WRITE_HANDOVER_SAMPLE") != "" { // only until a release has this format
		if err := os.WriteFile(path, encodeHandover(t, &filled), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	sample, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	var read handedEngine
	if err := gob.NewDecoder(bytes.NewReader(sample)).Decode(&read); err != nil {
		t.Fatal(err)
	}
	const sampleValues = 651
	if got := countValues(reflect.ValueOf(read)); got != sampleValues {
		t.Errorf("%d of the sample's %d values were read", got, sampleValues)
	}
}

func countValues(value reflect.Value) (count int) {
	switch value.Kind() {
	case reflect.Struct:
		for _, field := range value.Fields() {
			count += countValues(field)
		}
	case reflect.Slice, reflect.Array:
		for i := range value.Len() {
			count += countValues(value.Index(i))
		}
	default:
		if !value.IsZero() {
			count++
		}
	}
	return count
}

func FuzzTakeOver(f *testing.F) {
	r, _ := busyRig(f)
	defer r.Close()
	f.Add(encodeHandover(f, r.handed()))
	f.Fuzz(func(t *testing.T, handover []byte) {
		next, err := TakeOver(r.config, handover)
		if err != nil {
			return
		}
		if err := CheckHandover(encodeHandover(t, next.handed())); err != nil {
			t.Fatalf("what was taken over cannot be handed on: %v", err)
		}
	})
}
