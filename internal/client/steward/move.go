package steward

import (
	"errors"
	"slices"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// Moving a column is the one mechanism behind rebuilding, shrinking, draining and
// evening out.

const (
	// A copy catches up with the writes that it missed until this few rows are
	// left, or it has tried this often. Only then does I/O to the group pause.
	heldRows   = 8
	catchUpMax = 3

	// moversPerLane lets one group's rows flow while the next one's column is made.
	moversPerLane = 4
	// refusalMemory is how long a server that had no room is spared optional moves.
	refusalMemory = 200 * time.Millisecond
)

var errNoSpare = errors.New("no spare server has room")

// transfer is a column to move, and on what terms.
type transfer struct {
	lane.Job
	// optional lets a server decline well before it is full.
	optional bool
	// fits says which servers to try.
	fits func(m *member) bool
}

func noRoom(err error) bool {
	return errors.Is(err, lane.ErrFull) || refused(err, wire.StatusFull) || refused(err, wire.StatusDraining)
}

// mayWelcome reports whether a member is worth asking for an optional column.
func (v *Volume) mayWelcome(m *member, group uint32) bool {
	return m != nil && m.takes() && m.wants(group) && m.load() < message.WelcomeLoad && v.now >= m.refusesUntil
}

// target returns the candidate that a column should go to, or nil. A stale column
// stays on its server, if that is one, unless that would destroy rows that are still good.
func (v *Volume) target(group uint32, entry volmap.Group, column int, candidates []*member) *member {
	owners := v.owners(entry)
	own := owners[column]
	if v.worthless(group, column) && slices.Contains(candidates, own) {
		return own
	}
	owners[column] = nil
	return arrange(group, owners, slices.DeleteFunc(candidates, func(m *member) bool { return m == own }))[column]
}

// move puts a column on the best server that turns out to have room for it. The
// caller has the group.
func (v *Volume) move(t transfer) error {
	entry := v.Shared.Map.Group(t.Group)
	for tried := []*member(nil); ; {
		candidates := slices.DeleteFunc(v.takers(), func(m *member) bool { return !t.fits(m) || slices.Contains(tried, m) })
		// Where the column could not grow, it would soon have to move again.
		target := v.target(t.Group, entry, t.Column, slices.DeleteFunc(slices.Clone(candidates), (*member).cramped))
		if target == nil {
			target = v.target(t.Group, entry, t.Column, candidates)
		}
		if target == nil {
			return errNoSpare
		}
		if err := v.moveTo(t, entry, target); !noRoom(err) {
			return err
		}
		tried = append(tried, target)
	}
}

// createColumn has a member make an empty column.
func (v *Volume) createColumn(m *member, group uint32, terms message.Create) error {
	terms.Reserve = terms.Reserve || !terms.Optional && v.Shared.UseReserve.Load()
	r := newRequest(wire.OpCreate, terms)
	r.Group = group
	return v.sendCreate(m, r)
}

func (v *Volume) sendCreate(m *member, r *request) error {
	_, err := v.sendIfUp(m, r)
	if noRoom(err) {
		m.refusesUntil, m.server.shifted = v.now+refusalMemory, m.server.shifted || refused(err, wire.StatusDraining)
	}
	return err
}

// moveTo builds a column on a server while I/O goes on. The map names the new
// copy only once it is complete, and the old one is dropped after that, so a
// crash at any step loses nothing.
func (v *Volume) moveTo(t transfer, entry volmap.Group, target *member) error {
	group, column := t.Group, t.Column
	t.Target = target.index
	if err := v.commit(v.Shared.Map.Recorded()); err != nil {
		return err
	}
	if err := v.createColumn(target, group, message.Create{Optional: t.optional}); err != nil {
		return err
	}
	spare := volmap.Column(target.index)
	err := v.copyRows(t.Job, entry)
	if err == nil {
		columns := entry.Columns()
		spare, columns[column] = columns[column], spare
		err = v.install(group, columns)
		v.moves, v.strays = v.moves+1, v.strays+1
	}
	v.tell(lane.KindRelease, &lane.Job{Group: group})
	if err != nil || spare.Member() != target.index {
		v.dropColumns(group, []volmap.Column{spare})
	}
	return err
}

// copyRows brings a job's target up to date. If it succeeds, the group is held.
func (v *Volume) copyRows(job lane.Job, entry volmap.Group) error {
	if err := v.submit(lane.KindWatch, &lane.Job{Group: job.Group}); err != nil {
		return err
	}
	rows, err := message.AllRows(), error(nil)
	if !job.Revive {
		rows, err = v.rowsToCopy(job, entry)
	}
	for pass, held := 0, false; err == nil; pass++ {
		next, written := lane.KindWatch, lane.Job{Group: job.Group}
		if rows.Len() <= heldRows || pass == catchUpMax {
			next = lane.KindHold
		}
		copying := job
		copying.Rows, copying.Urgent, copying.Blank = rows, job.Urgent || held, pass == 0
		if err = v.submit(lane.KindCopy, &copying); err != nil || held {
			return err
		}
		err = v.submit(next, &written)
		rows, held = written.Rows, next == lane.KindHold
	}
	return err
}

// rowsToCopy asks the column itself if it can, which also works in a group that has lost too many.
func (v *Volume) rowsToCopy(job lane.Job, entry volmap.Group) (message.RowSet, error) {
	if entry.Spilled() {
		return message.AllRows(), nil
	} else if job.Column != lane.ToFile && !entry.Column(job.Column).IsStale() {
		if rows, err := v.rowsOf(job.Group, entry.Column(job.Column)); err == nil {
			return rows, nil
		}
	}
	return v.rowsInUse(job.Group, entry.Columns())
}

func (v *Volume) rowsOf(group uint32, column volmap.Column) (message.RowSet, error) {
	return decode[message.RowSet](v.sendIfUp(v.members[column.Member()], groupRequest(wire.OpRows, group)))
}

// rowsInUse returns the rows in which any of some columns has, or should have, more than zeros.
// It needs K of them to answer: if K are zero in a row, all are.
func (v *Volume) rowsInUse(group uint32, columns []volmap.Column) (rows message.RowSet, err error) {
	lag := v.Shared.Map.Lag(message.Position{Group: group})
	entry := v.Shared.Map.Group(group)
	columns = slices.DeleteFunc(columns, func(column volmap.Column) bool {
		c := slices.Index(entry.Columns(), column)
		return column.IsStale() && (c < 0 || !(lag.Columns &^ lag.Uncreated).Has(c))
	})
	// Asked first, since a row that is delivered meanwhile could be in neither answer.
	rows = v.Shared.Map.MissedRows(group, lag.Columns)
	answers := 0
	together(&v.scheduler, columns, func(column volmap.Column) {
		if theirs, err := v.rowsOf(group, column); err == nil {
			rows.Merge(theirs)
			answers++
		}
	})
	if answers < v.root.K {
		return rows, lane.ErrUnavailable
	}
	return rows, nil
}

// workThrough does work on several groups at a time, in order, while proceed
// returns true. It reports whether all of it was done.
func (v *Volume) workThrough(groups []uint32, proceed func() bool, work func(group uint32, entry volmap.Group) error) bool {
	failed := false
	together(&v.scheduler, make([]struct{}, min(moversPerLane*len(v.Lanes), len(groups))), func(struct{}) {
		for proceed() && len(groups) > 0 && v.failure == nil { // proceed may wait
			group := groups[0]
			groups = groups[1:]
			failed = v.withGroup(group, func() error {
				if entry := v.Shared.Map.Group(group); entry != nil {
					return work(group, entry)
				}
				return nil
			}) != nil || failed
			v.pace(scanGroups / 64)
		}
	})
	return !failed && len(groups) == 0
}
