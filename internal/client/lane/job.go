package lane

import (
	"time"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/protocol/message"
)

const (
	// While a user's request has come within busyFor, a job keeps only a few
	// rows under way, so that the user's do not queue behind its frames.
	busyFor    = 20 * time.Millisecond
	busyJobOps = 2
	idleJobOps = 24
)

// gate is the control plane's business with a group.
type gate struct {
	asked    NeedKind
	watching bool
	written  message.RowSet
	held     bool
	hold     *Request // waits for the group's ops to end
}

// suspicion is how far a torn row's repair has come.
type suspicion uint8

const (
	unrepaired suspicion = iota
	repairing
	cramped // the last try found no room
)

func (l *Lane) gate(group uint32) *gate {
	if len(l.gates) == 0 {
		return nil
	}
	return l.gates[group]
}

func (l *Lane) makeGate(group uint32) *gate {
	g := l.gates[group]
	if g == nil {
		g = &gate{}
		l.gates[group] = g
	}
	return g
}

func (l *Lane) ask(need Need) {
	if g := l.makeGate(need.Group); g.asked&need.Kind == 0 {
		g.asked |= need.Kind
		l.shared.Supervisor.Ask(need)
	}
}

func (l *Lane) admitJob(r *Request) {
	job := r.Job
	if r.Kind == KindCatchUp {
		l.planCatchUp(job)
	}
	if r.Kind == KindCopy || r.Kind == KindVerify || r.Kind == KindCatchUp {
		l.jobs.push(r)
		l.changed = true
		return
	}
	g := l.makeGate(job.Group)
	switch r.Kind {
	case KindHold:
		g.held, g.hold = true, r
		l.checkHold(job.Group, g)
		l.changed = true
		return
	case KindSuspect:
		for row, ok := job.Rows.First(); ok; row, ok = job.Rows.First() {
			job.Rows.Remove(row)
			l.suspects[message.Position{Group: job.Group, Row: row}] = unrepaired
		}
	case KindWatch:
		g.watching, job.Rows, g.written = true, g.written, message.RowSet{}
	case KindRelease:
		*g = gate{asked: g.asked}
		l.dropKept(job.Group)
		if job.Unmapped {
			l.forget(job.Group)
		}
	default:
		g.asked &^= job.Need
		if job.Outcome != nil {
			l.refuseWrites(job)
		}
	}
	if *g == (gate{}) {
		delete(l.gates, job.Group)
	}
	l.changed = true
	l.complete(r, nil)
}

// refuseWrites passes a need's failure on to the writes that wait for it. One
// that was declined has a last try.
func (l *Lane) refuseWrites(job *Job) {
	for i := range l.ops {
		if o := &l.ops[i]; o.phase == phaseRelief && o.at.Group == job.Group {
			o.noRoom = true
		}
	}
	for r := l.ages.oldest; r != nil && job.Need != NeedRelief; r = r.newer {
		if r.queue != nil && (r.Kind == KindWrite || r.Kind == KindDiscard && job.Need == NeedRevival && !l.discardsGroup(r)) && l.groupOf(r) == job.Group {
			r.Err = job.Outcome
		}
	}
}

// forget drops what the lane holds for a group that has been deleted. The writes
// among it take effect just before the discard.
func (l *Lane) forget(group uint32) {
	for i := range l.ops {
		if o := &l.ops[i]; o.phase == phaseRelief && o.at.Group == group {
			l.finish(o, nil)
		}
	}
	l.dropBuffered(group)
	for at := range l.suspects {
		if at.Group == group {
			delete(l.suspects, at)
		}
	}
}

// releaseJobs ends the background work that is, or waits for, an op in an
// unavailable group. That could take for ever, and other groups need their turn.
func (l *Lane) releaseJobs(o *op) {
	if g := l.gate(o.at.Group); g != nil && g.hold != nil && g.watching {
		hold := g.hold
		g.hold = nil
		l.complete(hold, ErrUnavailable)
	}
	if r := o.request; r != nil && r.Job != nil {
		r.Job.Unsettled = message.RowSet{}
		l.abort(r, ErrUnavailable)
	}
}

// noteIdle is called when an op leaves its row.
func (l *Lane) noteIdle(o *op) {
	g := l.gate(o.at.Group)
	if g == nil {
		return
	}
	if g.watching && o.targets != 0 && o.task != taskCopy {
		g.written.Add(o.at.Row)
	}
	l.checkHold(o.at.Group, g)
}

func (l *Lane) checkHold(group uint32, g *gate) {
	if g.hold == nil {
		return
	}
	for i := range l.ops {
		if o := &l.ops[i]; o.locked && o.at.Group == group {
			return
		}
	}
	r := g.hold
	g.hold, r.Job.Rows, g.written = nil, g.written, message.RowSet{}
	l.complete(r, nil)
}

// repairIfSuspect puts the repair of a torn row ahead of a read, so that the page
// reads the same whichever servers answer later.
func (l *Lane) repairIfSuspect(s *span) {
	if len(l.suspects) == 0 {
		return
	}
	if state, ok := l.suspects[s.at]; ok && state != repairing {
		l.suspects[s.at] = repairing
		l.lock(l.newOp(taskVerify, &span{at: s.at, group: s.group}, nil))
	}
}

// noteRepair takes stock of an op that may have changed its row.
func (l *Lane) noteRepair(o *op, err error) {
	if _, ok := l.suspects[o.at]; ok {
		switch {
		case o.declined != 0:
			l.suspects[o.at] = cramped
		case o.suspect && err == nil:
			delete(l.suspects, o.at)
		default:
			l.suspects[o.at] = unrepaired
		}
	}
	if o.request == nil || o.request.Job == nil {
		return
	}
	job := o.request.Job
	if err != nil {
		job.Unsettled.Add(o.at.Row)
		job.Full |= o.full
		return
	}
	job.Checked += int64((o.known | o.bad).Len())
	job.Repaired += int64((o.reached &^ o.lost).Len())
	for c := range (l.code.Data & (o.known | o.lost)).All() {
		if erasure.IsLost(&o.fresh[c], l.place(o, c)) {
			job.Lost++
		}
	}
}

func (l *Lane) dispatchJobs() {
	busy := l.now-time.Duration(l.shared.BusyAt.Load()) < busyFor
	var next *Request
	for r := l.jobs.head; r != nil; r = next {
		next = r.next
		limit := idleJobOps
		if busy && !r.Job.Urgent {
			limit = busyJobOps
		}
		if l.carveJob(r, limit) {
			if l.jobs.remove(r); r.ops == 0 {
				l.complete(r, r.Err)
			}
		}
	}
}

// carveJob starts ops for a job's rows, and reports whether none is left to start.
func (l *Lane) carveJob(r *Request, limit int) bool {
	job := r.Job
	group := l.shared.Map.Group(job.Group)
	for row, ok := job.Rows.First(); ok && group != nil; row, ok = job.Rows.First() {
		if r.Kind == KindCopy && r.Err != nil {
			break
		}
		// Jobs may use the last op, since all the others can be waiting for a job.
		if r.ops >= limit || len(l.free) == 0 || l.opWanted {
			return false
		}
		job.Rows.Remove(row)
		s := span{at: message.Position{Group: job.Group, Row: row}, group: group}
		if l.stalled(l.healthOf(&s)) {
			r.Err = ErrUnavailable
			continue
		}
		o := l.newOp(taskOf(r.Kind), &s, r)
		o.column, o.target = job.Column, job.Target
		l.lock(o)
	}
	return true
}

func taskOf(kind Kind) task {
	switch kind {
	case KindCopy:
		return taskCopy
	case KindCatchUp:
		return taskCatchUp
	default:
		return taskVerify
	}
}
