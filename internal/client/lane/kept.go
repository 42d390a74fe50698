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
// It is a hash table with chains, so that it never allocates.
type keptCells struct {
	entries []keptCell
	buckets []*keptCell
	free    *keptCell
	count   int
	total   *atomic.Int64 // of all lanes
	// nextTurn is when the pace allows another cell.
	nextTurn time.Duration
}

type cellKey struct {
	at     message.Position
	column int
}

type keptCell struct {
	cellKey
	cell *wire.Cell
	next *keptCell // in its bucket, or among the free ones
}

func (k *keptCells) init(memory []byte, total *atomic.Int64) {
	size := len(memory) / cellBytes
	k.entries, k.buckets, k.total = make([]keptCell, size), make([]*keptCell, size+1), total
	for i := range k.entries {
		k.entries[i] = keptCell{cell: (*wire.Cell)(memory[i*cellBytes:]), next: k.free}
		k.free = &k.entries[i]
	}
}

// link returns the pointer that leads to a key's entry, or else the nil that ends its chain.
func (k *keptCells) link(key cellKey) **keptCell {
	hash := (uint64(key.at.Group)*(wire.Rows+1) + uint64(key.at.Row)) + uint64(key.column)*61
	link := &k.buckets[hash%uint64(len(k.buckets))]
	for *link != nil && (*link).cellKey != key {
		link = &(*link).next
	}
	return link
}

// find returns nil if the cell is not kept.
func (k *keptCells) find(at message.Position, column int) *wire.Cell {
	if entry := *k.link(cellKey{at, column}); entry != nil {
		return entry.cell
	}
	return nil
}

func (k *keptCells) paced() bool { return k.count >= len(k.entries)/unpacedShare }

// takeTurn returns when some more cells may be added. Once none fits, waiting gains nothing.
func (k *keptCells) takeTurn(now time.Duration, cells int) time.Duration {
	if !k.paced() || k.free == nil {
		return now
	}
	turn := max(k.nextTurn, now)
	k.nextTurn = turn + time.Duration(cells)*keepTime/time.Duration(len(k.entries)-len(k.entries)/unpacedShare)
	return turn
}

// put replaces a cell, or adds it if there is room.
func (k *keptCells) put(at message.Position, column int, cell *wire.Cell) {
	link := k.link(cellKey{at, column})
	if *link == nil && k.free != nil {
		entry := k.free
		k.free = entry.next
		entry.cellKey, entry.next = cellKey{at, column}, nil
		*link = entry
		k.add(1)
	}
	if *link != nil {
		*(*link).cell = *cell
	}
}

func (k *keptCells) add(cells int) {
	k.count += cells
	k.total.Add(int64(cells))
}

func (k *keptCells) remove(at message.Position, column int) {
	if link := k.link(cellKey{at, column}); *link != nil {
		k.unlink(link)
	}
}

func (k *keptCells) unlink(link **keptCell) {
	entry := *link
	*link = entry.next
	entry.next, k.free = k.free, entry
	k.add(-1)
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
	for i := range k.buckets {
		for link := &k.buckets[i]; *link != nil; {
			if unwanted((*link).cellKey) {
				k.unlink(link)
			} else {
				link = &(*link).next
			}
		}
	}
}
