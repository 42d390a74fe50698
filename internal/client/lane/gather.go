package lane

import (
	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/protocol/wire"
)

// maxSolves bounds the choices of parities that are tried for a damaged row.
const maxSolves = 64

// maxRepairs bounds how often a read has its torn row's repair tried again.
const maxRepairs = 3

// read serves a user's read.
func (l *Lane) read(o *op) {
	if extra := o.ahead &^ o.wanted &^ o.known; o.request != nil && extra != 0 &&
		extra&(o.late|o.bad|^l.healthOf(&o.span).usable) != 0 { // a read must not wait for cells that it does not want
		l.cancel(o, extra)
		o.ahead = 0
		l.ahead.ops--
	}
	state, suspect := l.suspects[o.at]
	if state == cramped { // what it showed could change back if a server were lost
		l.finish(o, ErrFull)
		return
	}
	if o.suspect = suspect; !l.gather(o, o.wanted|o.ahead) {
		return
	}
	if o.suspect && o.lost != 0 && o.repairs < maxRepairs {
		// The repair ahead of it may have met servers that have come back since.
		l.yieldToRepair(o)
		return
	}
	err := l.deliver(o)
	damaged, row := o.bad&o.known != 0, span{at: o.at, group: o.group}
	if o.ahead&^o.wanted != 0 && o.bad|o.lost == 0 && err == nil && l.keepAhead(o) {
		return
	}
	l.finish(o, err)
	if g := l.gate(row.at.Group); damaged && l.mayWrite() && (g == nil || !g.held) {
		l.lock(l.newOp(taskVerify, &row, nil))
	}
}

// deliver copies the wanted cells to the user.
func (l *Lane) deliver(o *op) (err error) {
	for c := range o.wanted.All() {
		if o.lost.Has(c) || erasure.IsLost(&o.old[c], l.place(o, c)) {
			err = ErrLost
		} else {
			o.copyFrom(l.sealer.Page(&o.old[c], l.place(o, c)), c)
		}
	}
	return err
}

// gather works towards having the wanted cells in o.old, and reports whether each
// of them is now known or lost. A data cell comes from its server or, if that is
// late, out of reach or wrong, from the rest of the row: whichever is first.
func (l *Lane) gather(o *op, wanted erasure.Set) bool {
	h := l.healthOf(&o.span)
	l.cancel(o, o.open()&^h.usable)
	for c := range (h.kept &^ o.known).All() {
		o.old[c] = *l.kept.find(o.at, c)
		o.known |= erasure.Only(c)
	}
	sources := h.usable &^ o.bad &^ o.known
	missing := wanted &^ o.known &^ o.lost
	fetch := missing & sources
	// The parity of a torn row may hold another version than an earlier read saw.
	if trouble := missing & l.code.Data &^ (sources &^ o.late); trouble != 0 && (o.task != taskRead || !o.suspect) {
		// A thorough op prefers what the servers hold to what the parity implies.
		if !o.thorough || sources == 0 {
			l.solve(o)
		}
		sources, missing = sources&^o.known, missing&^o.known
		if fetch &= missing; trouble&^o.known != 0 {
			fetch |= l.helpers(o, sources, missing)
		}
	}
	if fetch == 0 && missing&l.code.Data != 0 {
		if l.worthWaiting(o, h, missing) {
			l.wait(o)
			return false
		}
		o.lost |= missing & l.code.Data
	}
	if fetch == 0 {
		l.cancel(o, o.open())
		return true
	}
	for c := range (fetch &^ o.open()).All() {
		l.start(o, c, o.group.Column(c).Member(), wire.OpRead, 0)
	}
	return false
}

// helpers picks the columns to reconstruct from: just enough, unless some are
// late or enough have already failed to prove a cell.
func (l *Lane) helpers(o *op, sources, missing erasure.Set) erasure.Set {
	needed, prompt := l.code.K-o.known.Len(), sources&^o.late
	switch {
	case needed <= 0:
		return sources
	case prompt.Len() >= needed:
		return prompt.Lowest(needed)
	case missing&^sources == 0 && !o.thorough:
		return 0 // the late cells would be needed to reconstruct themselves
	}
	return sources
}

// worthWaiting reports whether a server's return could still yield the missing cells.
func (l *Lane) worthWaiting(o *op, h health, missing erasure.Set) bool {
	if l.ruined(h) {
		return missing&l.code.Data&^(h.away|h.dead) == 0
	}
	if o.suspect && l.readable(h) && !l.available(h) {
		return true // the cells are at hand, and the repair lacks only a server to write to
	}
	// With enough cells in reach, one of them is wrong. In a torn row that is to be expected,
	// and a dead server must not hold its other pages up.
	return h.away != 0 || h.dead != 0 && !l.readable(h) || h.dead&^h.hopeless != 0 && !o.suspect
}

// wait leaves an op until something changes. Background work that has written
// nothing gives up instead, and so frees its row and its group.
func (l *Lane) wait(o *op) {
	if o.task != taskRead && o.task != taskWrite && !o.mustGoOn() {
		l.finish(o, ErrUnavailable)
	}
}

// solve reconstructs the unknown data cells, and keeps those that match their seals.
func (l *Lane) solve(o *op) {
	if o.known == o.solvedFrom {
		return
	}
	unknown, solves := l.code.Data&^o.known, 0
	for parities := range (o.known & l.code.Parity).Subsets(unknown.Len()) {
		for c := range (unknown &^ o.known).All() {
			if l.code.Solve(l.scratch, c, o.old, unknown, parities); l.sealer.Intact(l.scratch, l.place(o, c)) {
				l.endpoint.Cancel(&o.calls[c])
				o.old[c] = *l.scratch
				o.known |= erasure.Only(c)
			}
		}
		if solves++; unknown&^o.known == 0 || solves == maxSolves {
			break
		}
	}
	o.solvedFrom = o.known
}
