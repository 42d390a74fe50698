package serve

import (
	"maps"
	"slices"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/dedup"
	"github.com/memx/memx/internal/server/table"
)

type column struct {
	*table.Column
	record table.Record
}

// find returns the column that a request with this version may use.
func (v *volume) find(group uint32, version uint64) (*table.Column, wire.Status) {
	found, ok := v.columns[group]
	if !ok {
		return nil, wire.StatusNoColumn
	}
	if found.Connection == v.writer.id && version < found.Floor {
		return nil, wire.StatusLate
	}
	return found.Column, wire.StatusOK
}

// createColumn makes an empty column, in place of any that the group has here.
func (e *Engine) createColumn(v *volume, m *wire.Message) wire.Status {
	extension := extensionOf[message.Create, message.CreateExtension](m)
	needed := extension.Needed && !e.empty()
	if status := e.dropColumn(v, m); status != wire.StatusOK {
		return status
	}
	if e.shed.draining && !needed {
		return wire.StatusDraining
	}
	const recordPages = table.RecordBytes/wire.PageBytes + 1
	create, _, _ := message.Cut[message.Create](m.Payload)
	columns := len(v.columns) + 1
	if create.Reserve {
		columns -= reserveColumns
	}
	if e.takeEvents(); e.full() && !create.Reserve || e.store.Used()+recordPages > e.limitPages() ||
		!e.withinQuota(columns) || create.Optional && !e.welcomes(m.Group) {
		return wire.StatusFull
	}
	floor := m.Version
	if extension.Belated {
		floor = 0
	}
	if !e.addColumn(v, table.ColumnKey{Volume: v.number, Group: m.Group}, v.writer.id, floor) {
		return wire.StatusFull
	}
	return wire.StatusOK
}

// addColumn makes a column that a connection may use from a version on.
func (e *Engine) addColumn(v *volume, key table.ColumnKey, connection uint32, floor uint64) bool {
	record, ok := e.records.Allocate(e.mayGrow())
	if !ok {
		return false
	}
	e.countColumns(1)
	e.shed.columnsByLot[e.lot(key.Group)]++
	created := e.records.Column(record)
	created.Lock.Lock()
	created.Kind, created.Key, created.Connection, created.Floor = table.KindColumn, key, connection, floor
	created.Lock.Unlock()
	position, _ := slices.BinarySearch(v.groups, key.Group)
	v.columns[key.Group], v.groups = column{created, record}, slices.Insert(v.groups, position, key.Group)
	e.config.Kernel.AddColumn(key, record)
	return true
}

func (e *Engine) dropColumn(v *volume, m *wire.Message) wire.Status {
	_, status := v.find(m.Group, m.Version)
	if status == wire.StatusLate {
		return status
	}
	if status == wire.StatusOK {
		e.freeColumn(v, table.ColumnKey{Volume: v.number, Group: m.Group})
	}
	return wire.StatusOK
}

func (e *Engine) freeColumn(v *volume, key table.ColumnKey) {
	freed := v.columns[key.Group]
	e.config.Kernel.RemoveColumn(key)
	freed.Lock.Lock()
	freed.Kind = table.KindFree
	freed.Lock.Unlock()
	for _, slot := range &freed.Slots {
		e.countLogical(slot, dedup.Zero)
		e.store.Release(slot)
	}
	e.records.Free(freed.record)
	e.countColumns(-1)
	e.shed.columnsByLot[e.lot(key.Group)]--
	e.shed.leftAt = e.now
	delete(v.columns, key.Group)
	position, _ := slices.BinarySearch(v.groups, key.Group)
	v.groups = slices.Delete(v.groups, position, position+1)
}

// countLogical notes that a row's slot has been replaced.
func (e *Engine) countLogical(before, after dedup.Slot) {
	if before != dedup.Zero {
		e.logicalPages--
	}
	if after != dedup.Zero {
		e.logicalPages++
	}
}

func (v *volume) listColumns(from uint32) []byte {
	first, _ := slices.BinarySearch(v.groups, from)
	body, _ := message.Fit(v.groups[first:])
	return body
}

func (v *volume) listRows(group uint32) ([]byte, wire.Status) {
	found, ok := v.columns[group]
	if !ok {
		return nil, wire.StatusNoColumn
	}
	var rows message.RowSet
	found.Lock.Lock()
	for row := range uint16(wire.Rows) {
		if inUse(found.Slots[row], &found.Seals[row]) {
			rows.Add(row)
		}
	}
	found.Lock.Unlock()
	return message.Append(nil, rows), wire.StatusOK
}

func (v *volume) listTorn(from message.Position) []byte {
	torn := slices.SortedFunc(maps.Keys(v.torn), message.Position.Compare)
	first, _ := slices.BinarySearchFunc(torn, from, message.Position.Compare)
	body, _ := message.Fit(torn[first:])
	return body
}
