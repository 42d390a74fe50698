package lane

import (
	"sync/atomic"
	"time"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// A dead server cannot be told from an absent one for some seconds. Writes must not stall
// for that long, and must not outrun the memory for missed cells either. So the first
// quarter of it is taken at full speed, and the rest at a pace that lasts for keepTime.
const (
	unpacedShare = 4
	keepTime     = 3500 * time.Millisecond
)

const cellBytes = len(wire.Cell{})

// keptCells holds the cells that absent servers have missed. While a cell is here its row
// has all its redundancy, and delivering it takes no reads.
type keptCells struct {
	cells map[cellKey]*wire.Cell
	free  []*wire.Cell
	size  int
	total *atomic.Int64 // of all lanes
	// nextTurn is when the pace allows another cell.
	nextTurn time.Duration
}

type cellKey struct {
	at     message.Position
	column int
}

func (k *keptCells) init(memory []byte, total *atomic.Int64) {
	k.cells, k.size, k.total = map[cellKey]*wire.Cell{}, len(memory)/cellBytes, total
	k.free = make([]*wire.Cell, k.size)
	for i := range k.free {
		k.free[i] = (*wire.Cell)(memory[i*cellBytes:])
	}
}

// find returns nil if the cell is not kept.
func (k *keptCells) find(at message.Position, column int) *wire.Cell {
	return k.cells[cellKey{at, column}]
}

func (k *keptCells) paced() bool { return len(k.cells) >= k.size/unpacedShare }

// takeTurn returns when some more cells may be added. Once none fits, waiting gains nothing.
func (k *keptCells) takeTurn(now time.Duration, cells int) time.Duration {
	if !k.paced() || len(k.free) == 0 {
		return now
	}
	turn := max(k.nextTurn, now)
	k.nextTurn = turn + time.Duration(cells)*keepTime/time.Duration(k.size-k.size/unpacedShare)
	return turn
}

// put replaces a cell, or adds it if there is room.
func (k *keptCells) put(at message.Position, column int, cell *wire.Cell) {
	kept := k.find(at, column)
	if kept == nil && len(k.free) > 0 {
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

// removeColumns removes all cells of some columns of a group.
func (k *keptCells) removeColumns(group uint32, columns erasure.Set) {
	for c := range columns.All() {
		for row := range uint16(wire.Rows) {
			k.remove(message.Position{Group: group, Row: row}, c)
		}
	}
}

func (k *keptCells) removeIf(unwanted func(key cellKey) bool) {
	for key := range k.cells {
		if unwanted(key) {
			k.remove(key.at, key.column)
		}
	}
}
