// Package volmap is a volume's map: its size and code, its servers, and where
// each page group is. Every change is also queued as an extent of the image
// that the map's holders keep.
package volmap

import (
	"encoding/binary"
	"iter"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/protocol/sparse"
	"github.com/memx/memx/internal/protocol/wire"
)

// Column says which member holds a column of a group. The columns of a group
// that does not exist are 0.
type Column uint16

// Stale is set in a column that has missed a write. It is not read, unless it is
// only lagging. Alone, it is a column that no server was found for.
const Stale Column = 1 << 15

// Spilled is every column of a group that is in the overflow file.
const Spilled Column = 1 << 14

// Member returns the index of the column's member, or 0.
func (c Column) Member() uint16 { return uint16(c &^ (Stale | Spilled)) }

// IsStale reports whether the column has missed a write.
func (c Column) IsStale() bool { return c&Stale != 0 }

// Group is a view of one group's columns. A nil Group does not exist.
type Group []atomic.Uint32

// Column returns the current state of a column.
func (g Group) Column(c int) Column { return Column(g[c].Load()) }

// Spilled reports whether a group exists, and is in the overflow file.
func (g Group) Spilled() bool { return g != nil && g.Column(0) == Spilled }

// Stale returns the columns that have missed a write.
func (g Group) Stale() (stale erasure.Set) {
	for c := range g {
		if g.Column(c).IsStale() {
			stale |= erasure.Only(c)
		}
	}
	return stale
}

// differences returns the columns that are not as given.
func (g Group) differences(columns []Column) (different erasure.Set) {
	for c := range g {
		if g.Column(c) != columns[c] {
			different |= erasure.Only(c)
		}
	}
	return different
}

// Columns returns a copy of all columns.
func (g Group) Columns() []Column {
	columns := make([]Column, len(g))
	for c := range g {
		columns[c] = g.Column(c)
	}
	return columns
}

// chunkGroups is the number of groups whose entries are allocated together.
const chunkGroups = 512

// pendingBytes holds a record for every write that can be under way, so that none has to allocate.
const pendingBytes = 16 << 10

type directory []atomic.Pointer[[]atomic.Uint32]

// Map is safe for concurrent use, and lookups take no lock. Its users see to it
// that one group is changed by one of them at a time.
type Map struct {
	Code *erasure.Code

	sizeBytes atomic.Int64
	chunks    atomic.Pointer[directory]

	mu       sync.Mutex
	pending  []byte // the queued records, each an extent
	taken    uint64 // the number of the last record before those
	recorded atomic.Uint64

	lagging         map[uint32]*lagging
	essentialGroups int // those whose lagging columns are essential
}

// New returns the map of an empty volume. It records nothing.
func New(root Root) *Map {
	m := &Map{Code: erasure.New(root.K, root.M), lagging: map[uint32]*lagging{}, pending: make([]byte, 0, pendingBytes)}
	m.chunks.Store(&directory{})
	m.Grow(root.SizeBytes)
	return m
}

// Contents is a decoded image.
type Contents struct {
	Root    Root
	Members []Member
	// Generations has one for each member: the least that its server must have.
	Generations []uint64
	Map         *Map
}

// Decode reads an image. With ErrNoAnnex it still returns the contents, in which some groups look lost.
func Decode(image *sparse.Image) (Contents, error) {
	root, features, err := decodeRoot(image)
	if err != nil {
		return Contents{}, err
	}
	contents := Contents{Root: root, Members: decodeMembers(image), Map: New(root)}
	for _, set := range root.Holders {
		if set.Count(func(member uint16) bool { return int(member) >= len(contents.Members) }) > 0 {
			return Contents{}, ErrDamaged
		}
	}
	entryBytes := uint64(2 * contents.Map.Width())
	for start, end := range image.Ranges() {
		if start >= sparse.AnnexOffset {
			break
		}
		for group := (max(start, groupsOffset) - groupsOffset) / entryBytes; groupsOffset+group*entryBytes < end; group++ {
			if !contents.decodeGroup(image, group) {
				return Contents{}, ErrDamaged
			}
		}
	}
	contents.Generations = decodeGenerations(image, len(contents.Members))
	if features&featureMissedRows != 0 && slices.Max(contents.Generations) == 0 {
		return contents, ErrNoAnnex
	}
	if err := contents.Map.decodeMissed(image); err != nil {
		return Contents{}, err
	}
	return contents, nil
}

func (c Contents) decodeGroup(image *sparse.Image, group uint64) bool {
	var buffer [2 * erasure.MaxWidth]byte
	var columns [erasure.MaxWidth]Column
	width := c.Map.Width()
	entry := buffer[:2*width]
	if image.Read(entry, groupsOffset+group*uint64(len(entry))); wire.IsZero(entry) {
		return true
	}
	for i := range width {
		columns[i] = Column(binary.LittleEndian.Uint16(entry[2*i:]))
		if columns[i] == 0 || int(columns[i].Member()) >= len(c.Members) || group >= uint64(c.Map.groups()) {
			return false
		}
		if (columns[0]|columns[i])&Spilled != 0 && (columns[0] != Spilled || columns[i] != Spilled) {
			return false
		}
	}
	c.Map.Install(uint32(group), columns[:width])
	return true
}

// Width returns K+M.
func (m *Map) Width() int { return m.Code.K + m.Code.M }

// GroupBytes returns how much of the volume one group covers.
func (m *Map) GroupBytes() int64 { return int64(m.Code.K) * wire.Rows * wire.PageBytes }

// SizeBytes returns the volume's size.
func (m *Map) SizeBytes() int64 { return m.sizeBytes.Load() }

func (m *Map) groups() int64 { return (m.SizeBytes() + m.GroupBytes() - 1) / m.GroupBytes() }

// Grow raises the size. It must not run at the same time as Install.
func (m *Map) Grow(sizeBytes int64) {
	old := *m.chunks.Load()
	grown := make(directory, sizeBytes/m.GroupBytes()/chunkGroups+1)
	for i := range old {
		grown[i].Store(old[i].Load())
	}
	m.chunks.Store(&grown)
	m.sizeBytes.Store(sizeBytes)
}

func (m *Map) entry(group uint32) Group {
	chunks := *m.chunks.Load()
	if int(group/chunkGroups) >= len(chunks) {
		return nil
	}
	chunk := chunks[group/chunkGroups].Load()
	if chunk == nil {
		return nil
	}
	return (*chunk)[int(group%chunkGroups)*m.Width():][:m.Width()]
}

// Group returns a group, or nil if it does not exist.
func (m *Map) Group(group uint32) Group {
	if entry := m.entry(group); entry != nil && entry.Column(0) != 0 {
		return entry
	}
	return nil
}

// Groups yields the groups that exist, in order, from one on.
func (m *Map) Groups(from uint32) iter.Seq2[uint32, Group] {
	return func(yield func(uint32, Group) bool) {
		for group := from; int64(group) < m.groups(); group++ {
			if entry := m.entry(group); entry == nil {
				group |= chunkGroups - 1
			} else if entry.Column(0) != 0 && !yield(group, entry) {
				return
			}
		}
	}
}

// Install changes a group in memory, once the change has been recorded and
// committed. Columns of 0 delete it. It must not run at the same time as itself.
func (m *Map) Install(group uint32, columns []Column) { m.InstallUncreated(group, columns, 0) }

// InstallUncreated is Install for a new group, some of whose stale columns are on servers
// that have yet to create them. Those lag from the start, with no row missed.
func (m *Map) InstallUncreated(group uint32, columns []Column, uncreated erasure.Set) {
	if m.entry(group) == nil {
		chunk := make([]atomic.Uint32, chunkGroups*m.Width())
		(*m.chunks.Load())[group/chunkGroups].Store(&chunk)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	entry := m.entry(group)
	replaced := entry.differences(columns)
	for c := len(columns) - 1; c >= 0; c-- { // the first makes a new group visible
		entry[c].Store(uint32(columns[c]))
	}
	m.queueNoRows(group, replaced)
	m.stopLagging(group, replaced)
	for c := range uncreated.All() {
		m.makeLagging(group, c).uncreated |= erasure.Only(c)
	}
}

// RecordGroup queues a group's columns for the holders. It returns the record's number.
func (m *Map) RecordGroup(group uint32, columns []Column) uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.queueGroup(group, columns)
}

func (m *Map) queueGroup(group uint32, columns []Column) uint64 {
	entry, _ := binary.Append(nil, binary.LittleEndian, columns)
	return m.queue(groupsOffset+uint64(group)*uint64(len(entry)), entry)
}

// RecordRoot queues the root for the holders. It returns the record's number.
func (m *Map) RecordRoot(root Root) uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.queue(0, root.encode(m.features()))
}

// RecordMember queues an entry of the table of members. It returns the record's number.
func (m *Map) RecordMember(index uint16, member Member) uint64 {
	return m.record(membersOffset+uint64(index)*memberBytes, member.encode())
}

func (m *Map) record(offset uint64, data []byte) uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.queue(offset, data)
}

// queue is record for a caller that has the lock.
func (m *Map) queue(offset uint64, data []byte) uint64 {
	m.pending = sparse.AppendExtent(m.pending, offset, data)
	return m.recorded.Add(1)
}

// Recorded returns the number of the latest record.
func (m *Map) Recorded() uint64 { return m.recorded.Load() }

// TakeRecords removes the oldest queued records that fit in limit bytes. It
// returns them as extents, and the number of the last.
func (m *Map) TakeRecords(limit int) (extents []byte, last uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	end := 0
	for end < len(m.pending) && end+sparse.ExtentBytes(m.pending[end:]) <= limit {
		end += sparse.ExtentBytes(m.pending[end:])
		m.taken++
	}
	extents = slices.Clone(m.pending[:end])
	m.pending = slices.Delete(m.pending, 0, end)
	return extents, m.taken
}
