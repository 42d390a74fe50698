package lane

import (
	"sync/atomic"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// keptCells holds the cells that absent servers have missed. While a cell is here its row
// has all its redundancy, and delivering it takes no reads. All its memory is allocated at the start.
type keptCells struct {
	cells map[cellKey]*wire.Cell
	free  []*wire.Cell
	size  int
	total *atomic.Int64 // of all lanes
}

type cellKey struct {
	at     message.Position
	column int
}

func (k *keptCells) init(size int, total *atomic.Int64) {
	k.cells, k.size, k.total = make(map[cellKey]*wire.Cell, size), size, total
	memory := make([]wire.Cell, size)
	for i := range memory {
		k.free = append(k.free, &memory[i])
	}
}

// find returns nil if the cell is not kept.
func (k *keptCells) find(at message.Position, column int) *wire.Cell {
	return k.cells[cellKey{at, column}]
}

// hasRoom leaves the last quarter to servers that may soon be back, since one that is dead never frees its share.
func (k *keptCells) hasRoom(state MemberState) bool {
	return len(k.free) > 0 && (state != Dead || len(k.free) > k.size/4)
}

// put replaces a cell, or adds it if there is room.
func (k *keptCells) put(at message.Position, column int, cell *wire.Cell, state MemberState) {
	kept := k.find(at, column)
	if kept == nil && k.hasRoom(state) {
		last := len(k.free) - 1
		kept, k.free = k.free[last], k.free[:last]
		k.cells[cellKey{at, column}] = kept
		k.total.Add(1)
	}
	if kept != nil {
		*kept = *cell
	}
}

func (k *keptCells) remove(at message.Position, column int) {
	if kept := k.find(at, column); kept != nil {
		delete(k.cells, cellKey{at, column})
		k.free = append(k.free, kept)
		k.total.Add(-1)
	}
}

// retain removes a group's cells, but for those of some columns.
func (k *keptCells) retain(group uint32, columns erasure.Set) {
	for key := range k.cells {
		if key.at.Group == group && !columns.Has(key.column) {
			k.remove(key.at, key.column)
		}
	}
}
