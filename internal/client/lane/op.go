package lane

import (
	"cmp"
	"sync/atomic"
	"time"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/client/overflow"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	// opCells bounds the memory of a lane's ops to about 5 MiB, whatever the code.
	opCells = 1280
	minOps  = 24
	// minFreeOps are kept back for the repair that a read may have to start first.
	minFreeOps = 1
)

// task is what an op is for.
type task uint8

const (
	taskRead    task = iota
	taskWrite        // also of zeros, and from the write buffer
	taskVerify       // check a row, and repair it
	taskCopy         // write one column's cell to another server
	taskCatchUp      // write a row to the columns that missed it
)

// phase is how far an op has come.
type phase uint8

const (
	phaseFree      phase = iota
	phaseQueued          // behind other ops on its row
	phaseRelief          // off its row, while room is looked for
	phaseRead            // fetching the cells that a user asked for
	phaseCached          // holding cells that were read ahead
	phasePrepare         // fetching the pages that are written in part
	phaseSwap            // writing data cells, and getting the old ones back
	phaseRecompute       // fetching the rest of the row to compute its parity
	phasePut             // writing cells or deltas
	phaseReread          // fetching the row as it now stands, for a server that missed a delta or an undo
	phaseUndo            // taking its writes back
	phaseCopy            // writing the cell that is being moved, if any
	phaseCommit          // waiting for the map to record the columns that it passed over
	phaseLoad            // reading a spilled row
	phaseStore           // writing to one
	phaseSpread          // writing one to the servers
)

// op works on one row. It sends each server at most one request at a time, so
// its index serves as its context on all of them.
type op struct {
	lane  *Lane
	index uint8
	// floor is at most the version of the op's requests, or 0 if it has none.
	floor atomic.Uint64
	old   []wire.Cell // the row as it was before the op
	fresh []wire.Cell // what the op writes
	calls []wire.Call // one for each column, and one for a copy's target
	undo  [8]byte

	transfer overflow.Transfer
	stored   Request

	scheduled bool
	opState
}

type opState struct {
	span
	task    task
	phase   phase
	request *Request
	entry   *entry // the buffered row that it writes
	behind  *op    // the next in its bucket of row locks
	locked  bool
	moves   int // how often it has had columns moved
	repairs int
	noRoom  bool // room has been looked for in vain
	err     error

	atDisk, backFromDisk bool

	wanted  erasure.Set // taskRead: the cells to deliver
	ahead   erasure.Set // taskRead: the cells that later reads are expected to want
	aheadAt uint64      // the lane's count of reads when they were asked for
	written erasure.Set // taskWrite: the cells with new contents
	partial erasure.Set // those of them that lack the bytes outside the span
	sealed  erasure.Set // those of them that are cells by now
	column  int         // taskCopy
	target  uint16      // taskCopy

	attempt
}

// attempt is what an op forgets when it starts over.
type attempt struct {
	version     uint64
	undoVersion uint64
	suspect     bool // the row may be torn
	thorough    bool // every cell is read and checked
	copied      bool
	unreserved  bool          // it has sent a buffered row without asking for the reserve
	deltas      bool          // the parities are sent as changes
	reread      bool          // old holds the row as the op leaves it
	resume      phase         // what phaseReread interrupted
	turn        time.Duration // when it may have cells kept, or 0 if it has not asked

	known      erasure.Set // old holds the cell; if it is data, it is intact
	bad        erasure.Set // the server has nothing usable
	late       erasure.Set
	lost       erasure.Set // cannot be recovered
	solvedFrom erasure.Set // what was known at the last attempt to solve

	changed  erasure.Set // the data cells that the op replaces
	targets  erasure.Set // the columns that the current phase must reach
	reached  erasure.Set // those that it has
	owed     erasure.Set // those of the targets that had missed the row
	touched  erasure.Set // the columns that have been sent a write
	declined erasure.Set
	full     erasure.Set // those of them that will not have room by themselves
}

func (l *Lane) makeOps() {
	width := l.code.K + l.code.M
	l.ops = make([]op, min(cmp.Or(l.config.Ops, wire.Contexts), max(opCells/(2*width), minOps), wire.Contexts))
	l.runnable = make([]*op, 0, 2*len(l.ops))
	cells := make([]wire.Cell, len(l.ops)*2*width)
	for i := len(l.ops) - 1; i >= 0; i-- {
		o := &l.ops[i]
		o.lane, o.index, o.calls = l, uint8(i), make([]wire.Call, width+1)
		o.old, o.fresh = cells[2*i*width:][:width], cells[(2*i+1)*width:][:width]
		o.prepareForDisk()
		l.free = append(l.free, o)
	}
}

// mayWrite keeps a quarter of the ops for reads, which can go on while writes
// wait, and an eighth for when other writes are stuck in unavailable groups.
func (l *Lane) mayWrite() bool {
	return len(l.free) > minFreeOps && l.writing < min(len(l.ops)*5/8+l.stuck, len(l.ops)*3/4)
}

func (l *Lane) newOp(task task, s *span, r *Request) *op {
	o := l.free[len(l.free)-1]
	l.free = l.free[:len(l.free)-1]
	o.span, o.task, o.request = *s, task, r
	if r != nil {
		r.ops++
	}
	if task != taskRead {
		l.writing++
	}
	return o
}

// mustGoOn reports whether the op may have written, or the disk has its cells.
func (o *op) mustGoOn() bool { return o.touched != 0 || o.atDisk }

// place is what the seal of one of the row's data cells is bound to.
func (l *Lane) place(o *op, column int) uint64 {
	return l.shared.VolumeID + (uint64(o.at.Group)*wire.Rows+uint64(o.at.Row))*uint64(l.code.K) + uint64(column)
}

// begin starts an op that has its row.
func (l *Lane) begin(o *op) {
	l.unseal(o)
	o.attempt, o.phase = attempt{}, phaseRead
	if o.group.Spilled() {
		o.phase = phaseLoad
	} else if o.task != taskRead {
		o.phase = phasePrepare
	}
	// The floor is set first, so that no ping can overlook the version.
	o.floor.Store(l.shared.Versions.Load() + 1)
	o.version = l.shared.Versions.Add(1)
	l.schedule(o)
}

func (l *Lane) schedule(o *op) {
	if !o.scheduled {
		o.scheduled, l.runnable = true, append(l.runnable, o)
	}
}

func (l *Lane) runOps() {
	for len(l.runnable) > 0 {
		count := len(l.runnable)
		for _, o := range l.runnable[:count] {
			for o.scheduled = false; l.advance(o); {
			}
		}
		l.runnable = l.runnable[:copy(l.runnable, l.runnable[count:])]
	}
}

// advance takes an op as far as its phase goes, and reports whether it entered another.
func (l *Lane) advance(o *op) bool {
	before := o.phase
	switch o.phase {
	case phaseFree, phaseQueued, phaseCached:
	case phaseRelief:
		l.rejoin(o)
		return false
	case phaseRead:
		l.read(o)
		return false
	case phasePrepare:
		l.prepare(o)
	case phaseSwap:
		l.swap(o)
	case phaseRecompute:
		l.recompute(o)
	case phasePut:
		l.put(o)
	case phaseReread:
		l.reread(o)
	case phaseUndo:
		l.undo(o)
	case phaseCopy:
		l.copyCell(o)
	case phaseCommit:
		l.commit(o)
		return false
	case phaseLoad:
		l.load(o)
		return o.phase > phaseLoad
	case phaseStore:
		l.store(o)
		return false
	case phaseSpread:
		l.spread(o)
		return false
	}
	return o.phase != before
}

// finish frees an op, and completes its request if it was the last.
func (l *Lane) finish(o *op, err error) {
	l.cancelCalls(o)
	l.unlock(o)
	if o.ahead != 0 {
		l.ahead.ops--
	}
	if o.unclaimed() {
		l.ahead.unclaimed--
	}
	o.floor.Store(0)
	if o.task != taskRead {
		l.writing--
		l.noteRepair(o, err)
	}
	if o.entry != nil {
		l.bufferWritten(o.entry, err)
	}
	r := o.request
	o.opState, l.free = opState{}, append(l.free, o)
	l.changed = l.changed || l.opWanted
	if r != nil {
		l.leave(r, err)
	}
}

// leave takes one op's outcome into its request.
func (l *Lane) leave(r *Request, err error) {
	r.Err = cmp.Or(r.Err, err)
	if r.ops--; r.ops == 0 && r.queue == nil {
		l.complete(r, r.Err)
	} else if err != nil {
		l.changed = true // what is left of the request need not wait any more
	}
}
