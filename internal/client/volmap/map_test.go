package volmap

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/protocol/sparse"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/test/testenv"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line overrides it
	testenv.Main(m)
}

// commit moves the queued records into an image, in batches as the journal does.
func commit(t rapid.TB, m *Map, image *sparse.Image) {
	for last := uint64(0); last < m.Recorded(); {
		var extents []byte
		extents, last = m.TakeRecords(256)
		if err := image.Apply(extents); err != nil || len(extents) == 0 || len(extents) > 256 {
			t.Fatalf("a batch of %d bytes: %v", len(extents), err)
		}
	}
}

func groupsOf(m *Map) map[uint32][]Column {
	groups := map[uint32][]Column{}
	for index, group := range m.Groups(0) {
		groups[index] = group.Columns()
	}
	return groups
}

func drawRoot(t *rapid.T, member *rapid.Generator[uint16]) Root {
	root := Root{K: rapid.IntRange(1, erasure.MaxWidth).Draw(t, "k")}
	root.M = rapid.IntRange(0, erasure.MaxWidth-root.K).Draw(t, "m")
	root.SizeBytes = rapid.Int64Range(1, MaxSizeBytes/wire.PageBytes).Draw(t, "pages") * wire.PageBytes
	for range rapid.IntRange(1, 2).Draw(t, "sets") {
		root.Holders = append(root.Holders, rapid.SliceOfN(member, 1, MaxHolders).Draw(t, "holders"))
	}
	return root
}

// change makes one random change to a map and to its model.
func change(t *rapid.T, m *Map, model map[uint32][]Column, member *rapid.Generator[uint16]) {
	group, columns := rapid.Uint32Max(uint32(m.groups()-1)).Draw(t, "group"), make([]Column, m.Width())
	switch action := rapid.IntRange(0, 2).Draw(t, "action"); {
	case action == 0 && model[group] != nil:
		m.MarkStale(group, erasure.Only(m.Width()-1))
		model[group][m.Width()-1] |= Stale
		return
	case action == 1:
		delete(model, group)
	default:
		for c := range columns {
			columns[c] = Column(member.Draw(t, "member"))
		}
		model[group] = columns
	}
	m.RecordGroup(group, columns)
	m.Install(group, columns)
}

func TestMapsRoundTripThroughTheirImage(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		members := make([]Member, rapid.IntRange(2, MaxMembers).Draw(t, "members"))
		member := rapid.Uint16Range(1, uint16(len(members)-1))
		root, model, image := drawRoot(t, member), map[uint32][]Column{}, &sparse.Image{}
		m := New(root)
		m.RecordRoot(root)
		for i := 1; i < len(members); i++ {
			members[i] = Member{Tenancy: uint64(i) << 40, MAC: wire.MAC{2, 5: byte(i)}}
			m.RecordMember(uint16(i), members[i])
		}
		for range rapid.IntRange(0, 30).Draw(t, "changes") {
			change(t, m, model, member)
		}
		commit(t, m, image)
		got, err := Decode(image)
		if err != nil || !reflect.DeepEqual(got.Root, root) || !slices.Equal(got.Members, members) {
			t.Fatalf("got %+v, %v", got.Root, err)
		}
		m.Grow(min(2*root.SizeBytes, MaxSizeBytes))
		for _, each := range []*Map{m, got.Map} {
			if groups := groupsOf(each); !maps.EqualFunc(groups, model, slices.Equal) {
				t.Fatalf("got %v, want %v", groups, model)
			}
		}
	})
}

func TestQuorumsIntersectAndOutliveMLosses(t *testing.T) {
	for count := 1; count <= MaxHolders; count++ {
		for m := range erasure.MaxWidth {
			holders := make(Holders, count)
			write, attach := holders.WriteQuorum(m), holders.AttachQuorum(m)
			for rule, holds := range map[string]bool{
				"both can be had":                  write >= 1 && max(write, attach) <= count,
				"an attach meets every writer":     write+attach > count,
				"two attaches meet":                2*attach > count,
				"a writer outlives M losses":       count <= m || write <= count-m,
				"2M+1 holders allow an attach too": count <= 2*m || attach <= count-m,
			} {
				if !holds {
					t.Errorf("%d holders, M = %d, quorums %d and %d: not true that %s", count, m, write, attach, rule)
				}
			}
		}
	}
}

// smallImage returns the extents of a 1+1 volume of two groups, of which the first exists.
func smallImage() []byte {
	root := Root{K: 1, M: 1, SizeBytes: 2 << 20, Holders: []Holders{{1, 2}}}
	m := New(root)
	m.RecordRoot(root)
	m.RecordMember(1, Member{Tenancy: 11})
	m.RecordMember(2, Member{Tenancy: 12})
	m.RecordGroup(0, []Column{1, 2 | Stale})
	extents, _ := m.TakeRecords(wire.MaxBodyBytes)
	return extents
}

func decodeWith(t *testing.T, offset uint64, patch ...byte) error {
	var image sparse.Image
	if err := image.Apply(sparse.AppendExtent(smallImage(), offset, patch)); err != nil {
		t.Fatal(err)
	}
	_, err := Decode(&image)
	return err
}

func TestDamagedAndNewerImagesAreRefused(t *testing.T) {
	if err := decodeWith(t, 0); err != nil {
		t.Fatal(err)
	}
	for name, err := range map[string]error{
		"no format":            decodeWith(t, 0, 0),
		"no data columns":      decodeWith(t, 2, 0),
		"too wide":             decodeWith(t, 3, erasure.MaxWidth),
		"part of a page":       decodeWith(t, 8, 1),
		"too large":            decodeWith(t, 14, 1),
		"negative size":        decodeWith(t, 15, 0x80),
		"no holders":           decodeWith(t, 16, 0, 0, 0, 0),
		"unknown holder":       decodeWith(t, 16, 3),
		"unknown member":       decodeWith(t, groupsOffset, 3),
		"half a group":         decodeWith(t, groupsOffset, 0),
		"group beyond the end": decodeWith(t, groupsOffset+8, 1, 0, 2, 0),
	} {
		if !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	for _, err := range []error{decodeWith(t, 0, FormatVersion+1), decodeWith(t, 4, 2)} {
		if !strings.Contains(fmt.Sprint(err), "upgrade") {
			t.Errorf("a newer image gives %v", err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(smallImage())
	f.Fuzz(func(t *testing.T, extents []byte) {
		var image sparse.Image
		_ = image.Apply(extents) // an empty image is input too
		contents, err := Decode(&image)
		if err != nil {
			return
		}
		named := slices.Concat(contents.Root.Holders...)
		for index, columns := range groupsOf(contents.Map) {
			if int64(index)*contents.Map.GroupBytes() >= contents.Root.SizeBytes || slices.Contains(columns, 0) {
				t.Fatalf("group %d is %v", index, columns)
			}
			for _, column := range columns {
				named = append(named, column.Member())
			}
		}
		if len(named) == 0 || int(slices.Max(named)) >= len(contents.Members) {
			t.Fatalf("%v are not all among %d members", named, len(contents.Members))
		}
	})
}

func liveHeapBytes() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapInuse)
}

// BenchmarkMapMemory measures both forms in which a client keeps the map of a full 1 TiB volume.
func BenchmarkMapMemory(b *testing.B) {
	const limitMiB = 32
	for _, root := range []Root{{K: 1, M: 1}, {K: 4, M: 1}, {K: 4, M: 2}} {
		b.Run(fmt.Sprintf("%d+%d", root.K, root.M), func(b *testing.B) {
			root.SizeBytes = 1 << 40
			columns := []Column{1, 2, 3, 4, 5, 6}[:root.K+root.M]
			var usedMiB float64
			for b.Loop() {
				before := liveHeapBytes()
				m, image := New(root), &sparse.Image{}
				for group := range uint32(m.groups()) {
					m.RecordGroup(group, columns)
					commit(b, m, image)
					m.Install(group, columns)
				}
				usedMiB = max(usedMiB, float64(liveHeapBytes()-before)/(1<<20))
				runtime.KeepAlive(m)
				runtime.KeepAlive(image)
			}
			b.ReportMetric(usedMiB, "MiB/TiB")
			if usedMiB > limitMiB {
				b.Errorf("the map takes %.1f MiB per TiB, want at most %d", usedMiB, limitMiB)
			}
		})
	}
}
