package volmap

import (
	"errors"
	"testing"

	"pgregory.net/rapid"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/sparse"
)

var testRows = []uint16{0, 1, 200}

// newMirror returns a 1+1 volume with group 0, and its committed image.
func newMirror(t rapid.TB) (*Map, *sparse.Image) {
	root := Root{K: 1, M: 1, SizeBytes: 1 << 30, Holders: []Holders{{1, 2}}}
	m, image := New(root), &sparse.Image{}
	m.RecordRoot(root)
	for i := range uint16(4) {
		m.RecordMember(i+1, Member{Tenancy: uint64(i + 1)})
		m.RecordGeneration(i+1, 1)
	}
	m.RecordGroup(0, []Column{1, 2})
	m.Install(0, []Column{1, 2})
	commit(t, m, image)
	return m, image
}

// trusted is the members whose cell of each row a reader of the map would use.
type trusted map[uint16]erasure.Set

func trustOf(m *Map) trusted {
	trust, entry := trusted{}, m.Group(0)
	for _, row := range testRows {
		lag := m.Lag(message.Position{Row: row})
		for c := range entry {
			if column := entry.Column(c); !column.IsStale() || (lag.Columns &^ lag.Missed).Has(c) {
				trust[row] |= erasure.Only(int(column.Member()))
			}
		}
	}
	return trust
}

func TestAMapIsRightAfterAnyOfItsRecords(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, image := newMirror(t)
		for range 30 {
			before := trustOf(m)
			column := rapid.IntRange(0, 1).Draw(t, "column")
			at := message.Position{Row: rapid.SampledFrom(testRows).Draw(t, "row")}
			switch rapid.IntRange(0, 7).Draw(t, "action") {
			case 0:
				m.MarkStale(0, erasure.Only(column))
			case 1:
				columns := m.Group(0).Columns()
				columns[column] = Column((columns[column].Member()+1)%4 + 1) // 1 and 3 take turns, as do 2 and 4
				m.RecordGroup(0, columns)
				m.Install(0, columns)
			case 2, 3, 4:
				m.MarkMissed(at, erasure.Only(column))
			default:
				m.MarkDelivered(at, erasure.Only(column))
			}
			after := trustOf(m)
			for len(m.pending) > 0 {
				extents, _ := m.TakeRecords(sparse.ExtentBytes(m.pending))
				if err := image.Apply(extents); err != nil {
					t.Fatal(err)
				}
				contents, err := Decode(image)
				if err != nil {
					t.Fatal(err)
				}
				decoded := trustOf(contents.Map)
				for _, row := range testRows {
					if decoded[row]&^(before[row]|after[row]) != 0 || before[row]&after[row]&^decoded[row] != 0 && len(m.pending) == 0 {
						t.Fatalf("row %d is on %b and then on %b, and in between on %b", row, before[row], after[row], decoded[row])
					}
				}
			}
		}
	})
}

func withoutAnnex(image *sparse.Image) *sparse.Image {
	extents, _ := image.AppendChunksBelow(nil, 0, sparse.AnnexOffset, 1<<20)
	below := &sparse.Image{}
	_ = below.Apply(extents)
	return below
}

func TestAMapNeedsItsAnnexOnlyWhileAGroupWouldLookLost(t *testing.T) {
	m, image := newMirror(t)
	decodeOld := func() (Contents, error) {
		commit(t, m, image)
		return Decode(withoutAnnex(image))
	}
	m.MarkMissed(message.Position{Row: 1}, erasure.Only(0))
	if contents, err := decodeOld(); err != nil || contents.Map.Group(0).Stale() != erasure.Only(0) || contents.Map.Lagging(0) != 0 {
		t.Fatalf("with one lagging column: %v", err)
	}
	m.MarkMissed(message.Position{Row: 2}, erasure.Only(1))
	if _, err := decodeOld(); !errors.Is(err, ErrNoAnnex) {
		t.Fatalf("with two: %v", err)
	}
	if missing := m.MostMissing(0, func(uint16) bool { return true }); missing != 1 {
		t.Errorf("the worst row lacks %d columns", missing)
	}
	m.MarkDelivered(message.Position{Row: 1}, erasure.Only(0))
	m.MarkDelivered(message.Position{Row: 2}, erasure.Only(1))
	if contents, err := decodeOld(); err != nil || contents.Map.Group(0).Stale() != 0 {
		t.Fatalf("once both have caught up: %v", err)
	}
	if want := withoutAnnex(image).Bytes() + 512; image.Bytes() != want { // the generations stay
		t.Errorf("the image takes %d bytes, want %d", image.Bytes(), want)
	}
}
