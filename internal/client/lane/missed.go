package lane

import (
	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// A write does not wait for a server that is away, as long as K others have the row. It
// passes the server over: the map notes the row as missed, and the lane keeps the cell.
// When the server is back it gets the kept cells, and those that did not fit are computed
// from the rest of their rows. So a short absence costs neither redundancy nor a rebuild.

// passOver gives up on the targets whose servers do not answer, and reports whether the op
// may go on. Until it does, it can still finish normally if one of them returns.
func (l *Lane) passOver(o *op, pending erasure.Set, h health) bool {
	holding := h.usable | h.returned&o.owed
	if o.phase == phaseUndo && pending&h.away == 0 {
		holding |= h.kept // the row is as it was, and only a dead server is given up
	}
	if holding.Len() < l.code.K {
		return false // passing a column over now could be one too many
	}
	lagging := l.mayLag(o, pending&^h.gone, h)
	stale := pending &^ lagging
	if stale&^h.gone&^h.hopeless != 0 && (h.usable&^o.group.Stale()).Len() < l.code.K {
		return false // in some other row, it could be
	}
	if o.phase == phaseUndo {
		lagging &^= h.missed // what is kept for them is right again
	}
	if lagging != 0 && (o.deltas || o.phase == phaseUndo) && !o.reread {
		l.startReread(o)
		return false
	}
	if !l.hasTurn(o, lagging&^h.kept) {
		return false
	}
	l.cancel(o, pending)
	l.restoreComplete(o.at.Group)
	l.markDelivered(o) // first, so that the holders never have the row as missed by too many
	if stale != 0 {
		l.markStale(o, stale)
	}
	if lagging != 0 {
		l.markMissed(o, lagging)
	}
	return true
}

// mayLag returns those of some columns that can miss single rows.
func (l *Lane) mayLag(o *op, columns erasure.Set, h health) (lagging erasure.Set) {
	for c := range columns.All() {
		index := int(o.group.Column(c).Member())
		if index >= len(*l.members) {
			continue
		}
		member := (*l.members)[index]
		// A row that is already listed can stay so, unless this write could land late.
		if member.MayLag || h.missed.Has(c) && (member.Rejoins || !o.touched.Has(c)) {
			lagging |= erasure.Only(c)
		}
	}
	return lagging
}

// hasTurn reports whether an op may now have cells kept for some columns. Only servers
// that may soon be back are worth waiting for.
func (l *Lane) hasTurn(o *op, columns erasure.Set) bool {
	cells := 0
	for c := range columns.All() {
		if l.state(o.group.Column(c).Member()) == Away {
			cells++
		}
	}
	if cells == 0 {
		return true
	}
	if o.turn == 0 {
		l.dropKeptForDead()
		o.turn = l.kept.takeTurn(l.now, cells)
	}
	if o.turn > l.now {
		l.turnAt = min(l.turnAt, o.turn)
	}
	return o.turn <= l.now
}

// wakeTurns has the ops go on whose turn has come.
func (l *Lane) wakeTurns() {
	if l.now < l.turnAt {
		return
	}
	l.turnAt = wire.Never
	for i := range l.ops {
		if o := &l.ops[i]; o.turn > l.now {
			l.turnAt = min(l.turnAt, o.turn)
		} else if o.turn != 0 {
			l.schedule(o)
		}
	}
}

// dropKeptForDead makes room for a server that is away. One that is dead already counts as lost.
func (l *Lane) dropKeptForDead() {
	if !l.kept.paced() || l.keptCheckedFor == l.members {
		return
	}
	l.keptCheckedFor = l.members
	l.kept.removeIf(func(key cellKey) bool {
		group := l.shared.Map.Group(key.at.Group)
		if group == nil {
			return true
		}
		state := l.state(group.Column(key.column).Member())
		// Where too few others answer, the cell is what keeps its row readable.
		return state == Lost || state == Dead && l.health(group, key.at).usable.Len() >= l.code.K
	})
}

func (l *Lane) markMissed(o *op, columns erasure.Set) {
	stale := o.group.Stale()
	l.barrier = l.shared.Map.MarkMissed(o.at, columns)
	l.shared.Supervisor.Recorded()
	if columns&^stale != 0 {
		l.noteDamage()
	}
	for c := range columns.All() {
		switch {
		case !o.reread:
			l.kept.put(o.at, c, &o.fresh[c])
		case o.known.Has(c):
			l.kept.put(o.at, c, &o.old[c])
		default:
			l.kept.remove(o.at, c)
		}
	}
}

// markDelivered notes the columns that had missed the op's row, and now have it.
func (l *Lane) markDelivered(o *op) {
	delivered := o.owed & o.reached
	if delivered == 0 {
		return
	}
	record, current := l.shared.Map.MarkDelivered(o.at, delivered)
	l.barrier = record
	l.shared.Supervisor.Recorded()
	if current != 0 {
		l.noteDamage()
	}
	for c := range delivered.All() {
		l.kept.remove(o.at, c)
	}
}

// dropKept frees the cells of a group's columns that no longer lag.
func (l *Lane) dropKept(group uint32) {
	if l.kept.count > 0 {
		l.kept.removeColumns(group, (l.code.Data|l.code.Parity)&^l.shared.Map.Lagging(group))
	}
}

// startReread is for an op that has a change to a cell, where a whole cell must be kept.
func (l *Lane) startReread(o *op) {
	o.resume, o.phase = o.phase, phaseReread
	o.known, o.bad, o.late, o.lost, o.solvedFrom = 0, 0, 0, 0, 0
}

// reread learns the row from the servers that the op has reached.
func (l *Lane) reread(o *op) {
	h := l.healthOf(&o.span)
	if o.targets&^o.reached&(h.usable|h.returned) != 0 { // one is back, and must not be read
		l.cancel(o, o.open())
		o.phase = o.resume
		return
	}
	if !l.gather(o, l.code.Data) {
		return
	}
	if o.lost == 0 {
		for p := range l.code.Parity.All() {
			l.code.Encode(&o.old[p], p, o.old, l.code.Data)
		}
		o.known |= l.code.Parity
	}
	o.phase, o.reread = o.resume, true
}

// restoreComplete makes current the columns that were created late and had missed nothing.
// Until then the holders take them for stale in every row, so no write may count on them.
func (l *Lane) restoreComplete(group uint32) {
	if l.shared.Map.RestoreComplete(group) != 0 {
		l.barrier = l.shared.Map.Recorded()
		l.noteDamage()
	}
}

// planCatchUp fills in a job's rows.
func (l *Lane) planCatchUp(job *Job) {
	l.restoreComplete(job.Group)
	l.dropKept(job.Group)
	group := l.shared.Map.Group(job.Group)
	lag := l.shared.Map.Lag(message.Position{Group: job.Group})
	var answering erasure.Set
	for c := range (lag.Columns &^ lag.Uncreated).All() {
		if l.state(group.Column(c).Member()) == Up {
			answering |= erasure.Only(c)
		}
	}
	job.Rows = l.shared.Map.MissedRows(job.Group, answering)
}

// prepareDelivery has an op write kept cells, which takes nothing of the rest of the row.
func (l *Lane) prepareDelivery(o *op, columns erasure.Set) {
	for c := range columns.All() {
		o.fresh[c] = *l.kept.find(o.at, c)
	}
	o.phase, o.targets, o.owed = phasePut, columns, columns
}
