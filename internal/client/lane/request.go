package lane

import (
	"time"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
)

// Kind is what a request asks of a lane.
type Kind uint8

// A user's requests. The range of each lies within one group.
const (
	KindRead Kind = iota
	KindWrite
	KindDiscard
	KindFlush
)

// The control plane's requests, each about Job.Group.
const (
	KindCopy    Kind = iota + KindFlush + 1 // write Column of Rows to Target
	KindVerify                              // check Rows, and repair what is wrong
	KindCatchUp                             // write the rows that lagging columns have missed, where their servers answer
	KindSuspect                             // Rows may be torn: repair each before any other use
	KindWatch                               // note written rows from now on; return those so far in Rows
	KindHold                                // let no more I/O start; once none is left, return as KindWatch
	KindRelease                             // end KindWatch and KindHold
	KindAnswer                              // Need has been met, or has failed with Outcome

	kindStored // the disk has done an op's transfer
)

// ToFile as a job's Column has KindCopy write whole rows to the overflow file.
const ToFile = -1

// Request is one piece of work. Its owner leaves it alone from Submit until Done is called.
type Request struct {
	Kind   Kind
	Offset int64
	Length int64
	Data   []byte // KindRead, KindWrite: Length bytes
	Job    *Job
	// Reserve lets a write or a discard have what full servers keep back. On a
	// flush it does so for the buffered rows.
	Reserve bool

	// Done is called by whoever runs the lane, and must not block.
	Done func(*Request)
	Err  error

	next         *Request // in the inbox, or in the queue that it waits in
	older, newer *Request // among the user's requests, by deadline
	queue        *requestQueue
	deadline     time.Duration
	carved       int64  // bytes that have been served or handed to ops
	ops          int    // ops under way; for a flush, buffered rows to wait for
	generation   uint64 // of a flush
	op           *op    // kindStored
}

// Job holds the arguments and results of the control plane's requests.
type Job struct {
	Group  uint32
	Rows   message.RowSet
	Column int
	Target uint16
	// Into has KindCopy write a spilled group's rows to these columns, which are all zeros if Blank.
	Into  []volmap.Column
	Blank bool
	// Urgent work does not yield to the user's.
	Urgent bool
	// Revive has KindCopy fill a ruined group's data column with pages that read as errors.
	Revive bool

	Need     NeedKind
	Outcome  error
	Unmapped bool // KindRelease: the group has been deleted

	Checked, Repaired, Lost int64          // pages
	Unsettled               message.RowSet // rows that are still in doubt
	Full                    erasure.Set    // columns whose servers had no room for a repair
}

type requestQueue struct{ head, tail *Request }

func (q *requestQueue) push(r *Request) {
	r.next, r.queue = nil, q
	if q.tail == nil {
		q.head = r
	} else {
		q.tail.next = r
	}
	q.tail = r
}

// remove takes a request out. That is quick for the first, which it nearly always is.
func (q *requestQueue) remove(r *Request) {
	var before *Request
	link := &q.head
	for *link != r {
		before, link = *link, &(*link).next
	}
	if *link = r.next; q.tail == r {
		q.tail = before
	}
	r.next, r.queue = nil, nil
}

// moveTo appends every request to another queue.
func (q *requestQueue) moveTo(other *requestQueue) {
	for r := q.head; r != nil; r = q.head {
		q.remove(r)
		other.push(r)
	}
}

// ageList orders the user's requests by arrival, and so by deadline.
type ageList struct{ oldest, newest *Request }

func (l *ageList) push(r *Request) {
	r.older, r.newer = l.newest, nil
	if l.newest == nil {
		l.oldest = r
	} else {
		l.newest.newer = r
	}
	l.newest = r
}

func (l *ageList) remove(r *Request) {
	if r.older == nil {
		l.oldest = r.newer
	} else {
		r.older.newer = r.newer
	}
	if r.newer == nil {
		l.newest = r.older
	} else {
		r.newer.older = r.older
	}
}
