package lane

import (
	"cmp"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/protocol/wire"
)

// The ops of a group that is in the overflow file take the same row locks as any
// other, and go to the disk in place of the servers.

// prepareForDisk sets up what an op needs to be told that the disk is done.
func (o *op) prepareForDisk() {
	o.stored = Request{Kind: kindStored, op: o, Done: func(*Request) {}}
	o.transfer.Done = func() { o.lane.Post(&o.stored) }
}

// useDisk works towards having read cells into o.old, or written them from o.fresh, and
// reports whether that is over. The op must not end in between.
func (l *Lane) useDisk(o *op, write bool, columns erasure.Set) bool {
	t := &o.transfer
	switch {
	case o.atDisk:
		return false
	case o.backFromDisk:
		o.backFromDisk, o.err = false, cmp.Or(o.err, t.Err)
		return true
	case columns == 0:
		return true
	}
	if t.At, t.Write, t.Columns, t.Cells = o.at, write, columns, o.old; write {
		t.Cells = o.fresh
	}
	o.atDisk = true
	l.shared.Overflow.Start(t)
	return false
}

// load reads what an op needs of a spilled row.
func (l *Lane) load(o *op) {
	needed := l.code.Data
	switch o.task {
	case taskRead:
		needed = o.wanted
	case taskWrite:
		needed = o.partial
	default:
	}
	if !l.useDisk(o, false, needed) {
		return
	}
	if o.err != nil || o.request == nil && o.entry == nil && o.task != taskVerify {
		l.finish(o, o.err)
		return
	}
	for c := range needed.All() {
		if o.transfer.Missing.Has(c) || !l.sealer.Intact(&o.old[c], l.place(o, c)) {
			erasure.MarkLost(&o.old[c], l.place(o, c))
		}
	}
	o.known = needed
	switch o.task {
	case taskRead:
		l.finish(o, l.deliver(o))
	case taskWrite:
		if l.mergeKnown(o) {
			l.sealWritten(o)
			o.phase, o.targets = phaseStore, o.written
		}
	case taskVerify, taskCatchUp:
		copy(o.fresh, o.old[:l.code.K])
		o.suspect = true // a row that was torn on the servers is whole here
		l.finish(o, nil)
	case taskCopy:
		l.prepareSpread(o)
	}
}

func (l *Lane) store(o *op) {
	if l.useDisk(o, true, o.written) {
		l.finish(o, o.err)
	}
}

func (l *Lane) prepareSpread(o *op) {
	blank := o.request.Job.Blank
	for c := range l.code.K {
		o.fresh[c], blank = o.old[c], blank && wire.IsZero(o.old[c].Seal()[:])
	}
	for p := range l.code.Parity.All() {
		l.code.Encode(&o.fresh[p], p, o.fresh, l.code.Data)
	}
	if o.phase = phaseSpread; !blank {
		o.targets = l.code.Data | l.code.Parity
	}
}

// spread writes a spilled row to the columns that are to replace it.
func (l *Lane) spread(o *op) {
	for c := range (o.targets &^ o.reached).All() {
		if member := o.request.Job.Into[c].Member(); l.state(member) != Up {
			o.err = ErrUnavailable
		} else if o.err == nil && !o.calls[c].Open() {
			l.start(o, c, member, wire.OpWrite, 0)
		}
	}
	if o.err != nil || o.targets == o.reached {
		l.finish(o, o.err)
	}
}
