package volmap

import (
	"encoding/binary"
	"maps"
	"slices"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// A column whose server was away for some writes is lagging: it is marked Stale, so that
// the first release never reads it, and the map also lists the rows that it missed. In
// every other row it is as good as any column, and is written like one.
//
//	current --MarkMissed--> lagging --MarkDelivered, for its last row--> current
//	   |                       |
//	   +------MarkStale--------+--> stale in every row, until it is rebuilt
//
// Records may be committed one at a time, so each is queued in an order that leaves the
// map right, if pessimistic, after any of them.

// lagging is a group's lagging columns.
type lagging struct {
	columns erasure.Set
	// uncreated columns do not exist on their servers yet. Their rows are not recorded,
	// so any other writer takes them for stale in every row.
	uncreated erasure.Set
	rows      []message.RowSet // by column
	// essential says that the group would look lost without the rows.
	essential bool
}

// Lag says which of a group's columns are lagging.
type Lag struct {
	Columns erasure.Set
	// Uncreated are those that do not exist on their servers yet.
	Uncreated erasure.Set
	// Missed are those that have missed the row that was asked about.
	Missed erasure.Set
}

// Lag describes a row of a group.
func (m *Map) Lag(at message.Position) Lag {
	m.mu.Lock()
	defer m.mu.Unlock()
	l := m.lagging[at.Group]
	if l == nil {
		return Lag{}
	}
	lag := Lag{Columns: l.columns, Uncreated: l.uncreated}
	for c := range l.columns.All() {
		if l.rows[c].Has(at.Row) {
			lag.Missed |= erasure.Only(c)
		}
	}
	return lag
}

// Lagging returns a group's lagging columns.
func (m *Map) Lagging(group uint32) erasure.Set { return m.Lag(message.Position{Group: group}).Columns }

// LaggingGroups lists the groups that have any, in order.
func (m *Map) LaggingGroups() []uint32 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Sorted(maps.Keys(m.lagging))
}

// MissedRows returns the rows that any of some columns of a group has missed.
func (m *Map) MissedRows(group uint32, columns erasure.Set) (rows message.RowSet) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if l := m.lagging[group]; l != nil {
		for c := range (columns & l.columns).All() {
			rows.Merge(l.rows[c])
		}
	}
	return rows
}

// MostMissing returns how many columns the worst row of a group lacks, given the members in reach.
func (m *Map) MostMissing(group uint32, reaches func(member uint16) bool) int {
	entry, lag := m.Group(group), m.Lag(message.Position{Group: group})
	inUse := lag.Columns &^ lag.Uncreated
	var absent erasure.Set
	for c := range entry {
		column := entry.Column(c)
		if column.IsStale() && !inUse.Has(c) || !reaches(column.Member()) {
			absent |= erasure.Only(c)
		}
	}
	most := absent.Len()
	for row := uint16(0); inUse&^absent != 0 && row < wire.Rows; row++ {
		missed := m.Lag(message.Position{Group: group, Row: row}).Missed
		most = max(most, (absent | missed).Len())
	}
	return most
}

// makeLagging needs the lock.
func (m *Map) makeLagging(group uint32, column int) *lagging {
	l := m.lagging[group]
	if l == nil {
		l = &lagging{rows: make([]message.RowSet, m.Width())}
		m.lagging[group] = l
	}
	l.columns |= erasure.Only(column)
	return l
}

// stopLagging forgets the rows of some columns. It needs the lock.
func (m *Map) stopLagging(group uint32, columns erasure.Set) {
	l := m.lagging[group]
	if l == nil {
		return
	}
	for c := range columns.All() {
		l.rows[c] = message.RowSet{}
	}
	l.columns &^= columns
	l.uncreated &^= columns
	m.reviewFeature(group)
	if l.columns == 0 {
		delete(m.lagging, group)
	}
}

// queueNoRows takes some columns' rows out of the holders' copies. It needs the lock.
func (m *Map) queueNoRows(group uint32, columns erasure.Set) {
	if l := m.lagging[group]; l != nil {
		for c := range (columns & l.columns &^ l.uncreated).All() {
			m.queueRows(group, c, message.RowSet{})
		}
	}
}

// reviewFeature keeps the first release from attaching for as long as it would take a
// group for lost that is not. It needs the lock.
func (m *Map) reviewFeature(group uint32) {
	l := m.lagging[group]
	if l == nil {
		return
	}
	essential := l.columns&^l.uncreated != 0 && m.entry(group).Stale().Len() > m.Code.M
	if essential == l.essential {
		return
	}
	before := m.features()
	l.essential = essential
	if essential {
		m.essentialGroups++
	} else {
		m.essentialGroups--
	}
	if m.features() != before {
		m.queue(featuresOffset, binary.LittleEndian.AppendUint32(nil, m.features()))
	}
}

// features needs the lock.
func (m *Map) features() uint32 {
	if m.essentialGroups > 0 {
		return featureMissedRows
	}
	return 0
}

// MarkStale takes columns out of use at once, in every row, and records that. It returns the record's number.
func (m *Map) MarkStale(group uint32, columns erasure.Set) uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.queueNoRows(group, columns)
	entry := m.entry(group)
	for c := range columns.All() {
		entry[c].Or(uint32(Stale))
	}
	m.stopLagging(group, columns)
	return m.queueGroup(group, entry.Columns())
}

// MarkMissed notes that some columns lack a row. It leaves out those that are stale in
// every row, and returns the number of the record to wait for.
func (m *Map) MarkMissed(at message.Position, columns erasure.Set) uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	entry := m.entry(at.Group)
	stale := entry.Stale()
	if l := m.lagging[at.Group]; l != nil {
		columns &^= stale &^ l.columns
	} else {
		columns &^= stale
	}
	for c := range columns.All() {
		l := m.makeLagging(at.Group, c)
		if l.rows[c].Has(at.Row) {
			continue
		}
		l.rows[c].Add(at.Row)
		if !l.uncreated.Has(c) {
			m.queueWordOf(at, c, l.rows[c])
		}
		entry[c].Or(uint32(Stale))
	}
	if columns&^stale != 0 {
		m.reviewFeature(at.Group)
		m.queueGroup(at.Group, entry.Columns())
	}
	return m.recorded.Load()
}

// MarkDelivered notes that some columns have a row again, and makes those current that
// then lack none. It returns the number of the record to wait for, and those columns.
func (m *Map) MarkDelivered(at message.Position, columns erasure.Set) (record uint64, current erasure.Set) {
	m.mu.Lock()
	defer m.mu.Unlock()
	l := m.lagging[at.Group]
	if l == nil {
		return m.recorded.Load(), 0
	}
	columns &= l.columns &^ l.uncreated
	for c := range columns.All() {
		l.rows[c].Remove(at.Row)
	}
	current = m.restoreComplete(at.Group)
	for c := range columns.All() {
		m.queueWordOf(at, c, l.rows[c])
	}
	return m.recorded.Load(), current
}

// RestoreComplete makes a group's lagging columns current if they lack no row, and returns them.
func (m *Map) RestoreComplete(group uint32) erasure.Set {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.restoreComplete(group)
}

func (m *Map) restoreComplete(group uint32) (complete erasure.Set) {
	l := m.lagging[group]
	if l == nil {
		return 0
	}
	entry := m.entry(group)
	for c := range (l.columns &^ l.uncreated).All() {
		if l.rows[c] == (message.RowSet{}) {
			complete |= erasure.Only(c)
			entry[c].And(^uint32(Stale))
		}
	}
	if complete != 0 {
		m.queueGroup(group, entry.Columns())
		m.stopLagging(group, complete)
	}
	return complete
}

// MarkCreated notes that an uncreated column now exists, and is empty.
func (m *Map) MarkCreated(group uint32, column int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	l := m.lagging[group]
	if l == nil || !l.uncreated.Has(column) {
		return
	}
	l.uncreated &^= erasure.Only(column)
	m.queueRows(group, column, l.rows[column])
	m.reviewFeature(group)
}

// GiveUpUncreated leaves an uncreated column stale in every row, as the holders have it.
func (m *Map) GiveUpUncreated(group uint32, column int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if l := m.lagging[group]; l != nil {
		m.stopLagging(group, l.uncreated&erasure.Only(column))
	}
}
