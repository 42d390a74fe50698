package lane

import "github.com/memx/memx/internal/protocol/message"

const lockBuckets = 256

func bucketOf(at message.Position) uint32 { return at.Group*61 + uint32(at.Row) }

// lock queues an op on its row. Reads share a row; every other op has it alone.
func (l *Lane) lock(o *op) {
	if o.task != taskRead {
		l.dropAhead(o.at)
		l.changed = l.changed || l.opWanted // the read that wants one may be ahead of it
	}
	o.phase, o.locked, o.behind = phaseQueued, true, nil
	link, free := &l.locks[bucketOf(o.at)%lockBuckets], true
	for ; *link != nil; link = &(*link).behind {
		if ahead := *link; ahead.at == o.at && (ahead.task != taskRead || o.task != taskRead) {
			free = false
		}
	}
	if *link = o; free {
		l.begin(o)
	}
}

func (l *Lane) unlock(o *op) {
	if o.locked {
		l.leaveRow(o)
		l.noteIdle(o)
	}
}

// yieldToRepair puts a read behind a new repair of its row. The read never counts as
// having left, or a waiting hold would end and the group could change under both.
func (l *Lane) yieldToRepair(o *op) {
	switch {
	case len(l.free) > 0:
		o.repairs++
		l.leaveRow(o)
		l.repairIfSuspect(&o.span)
		l.lock(o)
	case o.holdsUpAWrite(): // that repairs the row too, and no op may come free before it has run
		l.leaveRow(o)
		l.lock(o)
	default:
		l.opWanted = true
	}
}

// holdsUpAWrite reports whether an op that needs the row alone is queued behind this one.
func (o *op) holdsUpAWrite() bool {
	for next := o.behind; next != nil; next = next.behind {
		if next.at == o.at && next.task != taskRead {
			return true
		}
	}
	return false
}

// leaveRow takes an op off its row, and starts those that waited for it.
func (l *Lane) leaveRow(o *op) {
	o.locked = false
	bucket := &l.locks[bucketOf(o.at)%lockBuckets]
	link := bucket
	for *link != o {
		link = &(*link).behind
	}
	*link = o.behind
	first := true
	for next := *bucket; next != nil; next = next.behind {
		if next.at != o.at {
			continue
		}
		if next.phase == phaseQueued && (first || next.task == taskRead) {
			l.begin(next)
		}
		if first = false; next.task != taskRead {
			break
		}
	}
}
