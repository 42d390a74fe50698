package lane

import (
	"crypto/subtle"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/protocol/wire"
)

// prepare completes the new cells, and chooses how to bring the parity in line.
func (l *Lane) prepare(o *op) {
	h := l.healthOf(&o.span)
	switch {
	case l.ruined(h) && o.task == taskCopy && o.request.Job.Revive:
		erasure.MarkLost(&o.fresh[o.column], l.place(o, o.column))
		o.phase = phaseCopy
		return
	case l.ruined(h) && o.task == taskCopy && o.column != ToFile && h.usable.Has(o.column):
		l.salvage(o)
		return
	case l.ruined(h):
		l.finish(o, ErrLost)
		return
	case !l.available(h):
		l.wait(o)
		return
	}
	if _, o.suspect = l.suspects[o.at]; o.suspect && l.sealer == (erasure.Blind{}) {
		l.finish(o, ErrUnavailable) // only the key shows which cells of a torn row are right
		return
	}
	o.thorough = o.suspect || o.task == taskVerify
	if o.task == taskCatchUp && !o.thorough && h.returned&^h.kept == 0 {
		l.prepareDelivery(o, h.returned)
		return
	}
	if o.partial != 0 && (!l.gather(o, o.partial) || !l.mergeKnown(o)) {
		return
	}
	o.changed = o.written
	l.sealWritten(o)
	// Swapping moves two cells for each that is written; recomputing moves all K.
	// A column that misses the row needs a whole cell, which only recomputing gives.
	if o.task == taskWrite && !o.thorough && h.usable&l.code.Parity != 0 && h.missed|l.code.Parity&(h.away|h.dead) == 0 &&
		2*o.written.Len() <= l.code.K && o.written&^(h.usable&^o.bad) == 0 {
		o.phase, o.targets = phaseSwap, o.written
		o.known &^= o.written
		return
	}
	o.phase = phaseRecompute
}

// salvage takes a cell of a ruined group as it is, since its column's pages still read.
func (l *Lane) salvage(o *op) {
	switch {
	case !l.gather(o, erasure.Only(o.column)):
	case o.known.Has(o.column):
		o.fresh[o.column], o.phase = o.old[o.column], phaseCopy
	case o.column < l.code.K:
		erasure.MarkLost(&o.fresh[o.column], l.place(o, o.column))
		o.phase = phaseCopy
	default:
		l.finish(o, ErrUnavailable)
	}
}

func (l *Lane) sealWritten(o *op) {
	for c := range o.written.All() {
		l.sealer.Seal(&o.fresh[c], l.place(o, c))
	}
	o.sealed = o.written
}

// unseal is for a write that starts over.
func (l *Lane) unseal(o *op) {
	for c := range o.sealed.All() {
		*o.fresh[c].Page() = *l.sealer.Page(&o.fresh[c], l.place(o, c))
	}
	o.sealed = 0
}

// mergeKnown fills in the bytes around the span, or else ends the op and returns false.
func (l *Lane) mergeKnown(o *op) bool {
	for c := range o.partial.All() {
		if o.lost.Has(c) || erasure.IsLost(&o.old[c], l.place(o, c)) {
			l.finish(o, ErrLost)
			return false
		}
		start := c * wire.PageBytes
		from, to := max(o.from-start, 0), min(o.to-start, wire.PageBytes)
		old := l.sealer.Page(&o.old[c], l.place(o, c))
		copy(o.fresh[c][:from], old[:])
		copy(o.fresh[c][to:wire.PageBytes], old[to:])
	}
	return true
}

// swap writes the data cells, and makes the parities' deltas from what they replaced.
func (l *Lane) swap(o *op) {
	if !l.reach(o, wire.OpWrite, wire.FlagReturnOld|l.reserveFlag(o)) {
		return
	}
	if o.written&^o.known != 0 {
		o.phase = phaseRecompute
		return
	}
	// A parity that is away may hold a torn write, so it must go stale even if nothing changed.
	needed := l.code.Parity&^l.healthOf(&o.span).usable != 0
	for c := range o.written.All() {
		subtle.XORBytes(o.old[c][:], o.old[c][:], o.fresh[c][:])
		needed = needed || !wire.IsZero(o.old[c][:])
	}
	o.phase, o.deltas = phasePut, true
	if needed {
		o.targets |= l.code.Parity
		for p := range l.code.Parity.All() {
			l.code.Encode(&o.fresh[p], p, o.old, o.written)
		}
	}
}

// recompute learns the cells that the op keeps, mends those that are wrong, and
// computes the parities from the whole row.
func (l *Lane) recompute(o *op) {
	if o.targets&^o.reached&l.healthOf(&o.span).usable != 0 {
		l.resumeSwap(o)
		return
	}
	if !l.gather(o, l.needed(o)) {
		return
	}
	if o.task == taskCopy && !o.thorough && o.bad|o.lost != 0 {
		if o.thorough = true; !l.gather(o, l.needed(o)) {
			return
		}
	}
	h := l.healthOf(&o.span)
	lost := o.lost &^ o.written
	if o.task != taskWrite && lost&(h.away|h.dead)&^h.hopeless != 0 {
		l.finish(o, ErrUnavailable) // the server may yet bring the page back
		return
	}
	for c := range (l.code.Data &^ o.written & (o.known | lost)).All() {
		if lost.Has(c) {
			erasure.MarkLost(&o.fresh[c], l.place(o, c))
		} else {
			o.fresh[c] = o.old[c]
		}
	}
	o.changed |= lost | o.bad&o.known&l.code.Data
	o.phase, o.targets = phasePut, o.targets|o.changed|l.encode(o)
	if o.suspect {
		o.targets |= h.away | h.dead // what they hold of a torn row is unknown
	}
	if l.mayLeaveMissed(o, h) {
		return
	}
	if o.task != taskCopy || o.thorough { // the whole row is known
		o.owed = h.missed
		o.targets |= h.missed
	}
}

// mayLeaveMissed reports whether the repair of a torn row can do without the columns that missed the
// row. Reads wait for it, so it should not fail because one of those has no room. The catch-up sees to them.
func (l *Lane) mayLeaveMissed(o *op, h health) bool {
	if !o.suspect || o.task != taskVerify {
		return false
	}
	return o.targets == 0 || o.targets&h.missed == 0 && h.usable.Len() >= l.code.K
}

// resumeSwap goes back to a server that was away during the swap. It may have carried the
// write out, so a read would not give the cell that the parity was computed from.
func (l *Lane) resumeSwap(o *op) {
	l.cancel(o, o.open())
	o.known &^= o.targets &^ o.reached
	o.solvedFrom = 0
	o.phase = phaseSwap
}

// needed returns the cells that recompute must know.
func (l *Lane) needed(o *op) erasure.Set {
	switch {
	case o.thorough:
		return (l.code.Data | l.code.Parity) &^ o.written
	case o.task == taskCopy && o.column == ToFile:
		return l.code.Data
	case o.task == taskCopy && (o.column < l.code.K || o.known.Has(o.column) || l.healthOf(&o.span).usable.Has(o.column)):
		return erasure.Only(o.column)
	case l.code.M == 0:
		return 0
	}
	return l.code.Data &^ o.written
}

// encode computes the parities that the op needs, and returns those that must be written.
func (l *Lane) encode(o *op) (wrong erasure.Set) {
	for p := range l.code.Parity.All() {
		if o.task == taskCopy && !o.thorough && p != o.column {
			continue
		} else if o.task == taskCopy && !o.thorough && o.known.Has(p) {
			o.fresh[p] = o.old[p] // a parity that only moves is taken as it is
			continue
		}
		l.code.Encode(&o.fresh[p], p, o.fresh, l.code.Data)
		if o.known.Has(p) && o.fresh[p] != o.old[p] || !o.known.Has(p) && (o.changed != 0 || o.bad.Has(p)) {
			wrong |= erasure.Only(p)
		}
	}
	return wrong
}

// put writes the targets.
func (l *Lane) put(o *op) {
	flags := l.reserveFlag(o)
	if o.deltas {
		flags |= wire.FlagDelta
	} else if o.task != taskWrite && (o.task != taskCatchUp || o.thorough) || l.shared.UseReserve.Load() {
		flags = wire.FlagRepair
	}
	if l.reach(o, wire.OpWrite, flags) {
		o.phase = phaseCopy
	}
}

// copyCell writes a copy's cell to its target. It does so even if the row's
// repair found no room, since the copy may be what makes room.
func (l *Lane) copyCell(o *op) {
	if o.task == taskCopy && o.column == ToFile {
		if (o.atDisk || !o.copied) && !l.useDisk(o, true, l.code.Data) {
			return
		}
	} else if slot := len(o.old); o.task == taskCopy && !o.copied {
		if l.state(o.target) == Up {
			if !o.calls[slot].Open() {
				l.start(o, slot, o.target, wire.OpWrite, 0)
			}
			return
		}
		o.err = ErrUnavailable
	}
	o.phase = phaseCommit
}

// reach works towards each target having either carried the operation out or been
// passed over, and reports whether that is so. It may also move the op to phaseUndo or
// phaseReread, or end it. A swap passes nothing over: the put that follows it does.
func (l *Lane) reach(o *op, operation wire.Op, flags wire.Flags) bool {
	if o.declined != 0 && o.phase != phaseUndo {
		l.cancelCalls(o)
		o.phase, o.targets, o.reached = phaseUndo, o.touched&^o.declined, 0
		o.owed, o.reread = 0, false
		o.undoVersion = l.shared.Versions.Add(1)
		return false
	}
	if o.targets&^o.reached == 0 {
		l.markDelivered(o)
		return true
	}
	h := l.healthOf(&o.span)
	pending, answering := o.targets&^o.reached&^h.stale, h.usable|h.returned
	l.cancel(o, h.gone)
	for c := range (pending & answering &^ o.open()).All() {
		o.touched |= erasure.Only(c)
		l.start(o, c, o.group.Column(c).Member(), operation, flags)
	}
	switch {
	case pending&answering != 0:
		return false
	case l.ruined(h):
		l.finish(o, ErrLost)
		return false
	case o.phase == phaseSwap:
		return true
	}
	return l.passOver(o, pending, h)
}

// undo takes back a write that some server had no room for, so that the row stays whole.
func (l *Lane) undo(o *op) {
	if l.reach(o, wire.OpUndo, 0) {
		o.phase = phaseCopy
	}
}

// commit ends a write once the map records every column that has missed one.
func (l *Lane) commit(o *op) {
	if o.touched&o.group.Stale() != 0 {
		l.restoreComplete(o.at.Group)
	}
	if l.shared.Committed.Load() < max(l.barrier, l.shared.Barrier.Load()) {
		return
	}
	if o.declined == 0 || o.task == taskCopy {
		l.finish(o, o.err)
		return
	}
	if o.full != 0 {
		o.moves++
	}
	// A column that fits nowhere once it has grown would move round for ever.
	circling := o.moves > len(o.old)+1
	o.noRoom = o.noRoom || circling && l.shared.Overflow == nil
	if o.noRoom && o.full != 0 && !l.predatesReserve(o) || o.task != taskWrite || o.request == nil && o.entry == nil {
		l.finish(o, ErrFull)
		return
	}
	l.ask(Need{Kind: NeedRelief, Group: o.at.Group, Columns: o.full, Circling: circling})
	l.unlock(o)
	o.floor.Store(0)
	o.attempt, o.phase = attempt{}, phaseRelief
}

// rejoin queues a declined write on its row again, once room has been looked for.
func (l *Lane) rejoin(o *op) {
	if g := l.gate(o.at.Group); g == nil || !g.held && g.asked == 0 {
		l.lock(o)
	}
}
