package serve

import (
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/dedup"
	"github.com/memx/memx/internal/server/table"
)

const (
	// poolInterval is how often the pool is tended while the kernel writes. A full
	// pool lasts that long at 800,000 writes a second. See also server.yieldInterval.
	poolInterval = 5 * time.Millisecond
	// poolLinger is how long the kernel keeps its slots after the last write.
	poolLinger = time.Second
	// minPoolSlots is what a trickle of writes gets.
	minPoolSlots = 256
	// eventsPerTurn keeps a backlog from holding frames up. A reload leaves thousands of
	// events, and each of them then takes several page faults.
	eventsPerTurn = 128
)

// poolState is user space's side of the kernel's slots. An idle kernel has
// none: the first write takes the user path, and that rings the bell.
type poolState struct {
	wanted      bool // a write has happened since the pool was last tended
	activeUntil time.Duration
	tendAt      time.Duration
	targetSlots int
}

func (e *Engine) pooledSlots() int {
	return int(e.shared.Pool.SlotsAdded.Load() - e.shared.Pool.SlotsTaken.Load())
}

// tendPool keeps the kernel in slots, and returns when it is next needed.
func (e *Engine) tendPool() time.Duration {
	p := &e.pool
	if e.config.Kernel.Datapath() == message.DatapathUser {
		return wire.Never
	}
	if e.now < p.tendAt && (!p.wanted || e.pooledSlots() > 0) {
		return p.tendAt
	}
	behind := e.takeSomeEvents(eventsPerTurn)
	if p.wanted {
		p.wanted, p.activeUntil = false, e.now+poolLinger
	}
	if e.now >= p.activeUntil {
		p.targetSlots = 0
		e.setPool(0)
		return wire.Never
	}
	if e.pooledSlots() <= p.targetSlots*3/4 {
		p.targetSlots = min(max(2*p.targetSlots, minPoolSlots), table.PoolSlots)
	}
	// Near the limit every write takes the user path, which can decline it.
	slots := int(min(int64(p.targetSlots), max(e.admitPages()-e.usedPages(), 0)/2))
	p.tendAt = e.now + poolInterval
	if behind { // the remaining events free slots, which saves taking new slabs for the pool
		slots = min(slots, e.pooledSlots()+eventsPerTurn)
		p.tendAt = e.now
	}
	e.setPool(slots)
	return p.tendAt
}

func (e *Engine) setPool(slots int) {
	pool := &e.shared.Pool
	added := pool.SlotsAdded.Load()
	for missing := slots - e.pooledSlots(); missing > 0; missing-- {
		slot, ok := e.store.Allocate()
		if !ok {
			break
		}
		pool.Slots[added%table.PoolSlots] = slot
		added++
	}
	pool.SlotsAdded.Store(added)
	if e.pooledSlots() <= slots {
		return
	}
	pool.Lock.Lock()
	for e.pooledSlots() > slots {
		e.store.Release(pool.Slots[(pool.SlotsTaken.Add(1)-1)%table.PoolSlots])
	}
	pool.Lock.Unlock()
}

// takeEvents follows up on all that the kernel has written.
func (e *Engine) takeEvents() { e.takeSomeEvents(table.PoolEvents) }

// takeSomeEvents follows up on the oldest writes, and reports whether there are more.
func (e *Engine) takeSomeEvents(limit int) (more bool) {
	pool := &e.shared.Pool
	taken, added := pool.EventsTaken.Load(), pool.EventsAdded.Load()
	for ; taken != added && limit > 0; taken++ {
		limit--
		e.pool.wanted = true
		if event := &pool.Events[taken%table.PoolEvents]; event.Column == 0 {
			e.store.Release(event.Slot)
		} else {
			e.countLogical(dedup.Slot(event.Replaced), event.Slot)
			e.deduplicate(e.records.Column(event.Column), event.Row, event.Slot)
		}
	}
	pool.EventsTaken.Store(taken)
	return taken != added
}

// deduplicate shares a page that the kernel stored, if the row still has it.
func (e *Engine) deduplicate(column *table.Column, row uint16, slot dedup.Slot) {
	if !replace(column, row, slot, slot) {
		return
	}
	// Hashing is done outside the lock. The kernel may overwrite the row
	// meanwhile, but the slot's contents stay until this thread frees it.
	if shared := e.store.Share(slot); shared != slot {
		e.exchange(column, row, slot, shared)
	}
}

// exchange gives a row a reference to an equal page, unless the row has changed.
func (e *Engine) exchange(column *table.Column, row uint16, slot, equal dedup.Slot) {
	if !replace(column, row, slot, equal) {
		e.store.Release(equal)
		return
	}
	e.countLogical(slot, equal)
	e.store.Release(slot)
}

func replace(column *table.Column, row uint16, slot, with dedup.Slot) bool {
	column.Lock.Lock()
	defer column.Lock.Unlock()
	current := column.Kind == table.KindColumn && column.Slots[row] == slot
	if current {
		column.Slots[row] = with
	}
	return current
}
