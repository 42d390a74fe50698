package steward

import (
	"cmp"
	"errors"
	"maps"
	"math/bits"
	"slices"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// withGroup runs work while no other task works on the group.
func (v *Volume) withGroup(group uint32, work func() error) error {
	v.await(func() bool { return !v.busy[group] })
	v.busy[group] = true
	// A column is reset or dropped only when the holders know that it is not in use.
	err := v.commit(v.Shared.Map.Recorded())
	if err == nil {
		err = work()
	}
	delete(v.busy, group)
	return cmp.Or(v.failure, err)
}

// meet does what a lane has asked for.
func (v *Volume) meet(need lane.Need) {
	err := v.withGroup(need.Group, func() error {
		switch need.Kind {
		case lane.NeedPlace:
			return v.place(need.Group, need.Reserve)
		case lane.NeedUnmap:
			return v.unmap(need.Group)
		case lane.NeedRevival:
			return v.revive(need.Group)
		default:
			return v.relieve(need)
		}
	})
	v.tell(lane.KindAnswer, &lane.Job{Group: need.Group, Need: need.Kind, Outcome: err})
}

// install changes a group for good: first on the holders, then for the lanes.
func (v *Volume) install(group uint32, columns []volmap.Column) error {
	return v.installUncreated(group, columns, 0)
}

func (v *Volume) installUncreated(group uint32, columns []volmap.Column, uncreated erasure.Set) error {
	err := v.commit(v.Shared.Map.RecordGroup(group, columns))
	if err != nil {
		return err
	}
	v.Shared.Map.InstallUncreated(group, columns, uncreated)
	// A pass that began after its servers changed, and before now, has not seen it so.
	entry := v.Shared.Map.Group(group)
	if damaged, _ := v.damage(entry); damaged != 0 {
		v.Shared.StaleMarks.Add(1)
	}
	if !entry.Spilled() && slices.ContainsFunc(v.owners(entry), func(m *member) bool { return m.up() && m.leaving() }) {
		v.shifts++
	}
	return nil
}

// place creates a group. With too few servers it starts degraded, as it would be had
// they failed a moment later. With too few that have room, it goes to the overflow
// file, or into their reserve if it may, or is refused.
func (v *Volume) place(group uint32, mayUseReserve bool) error {
	var terms message.Create
	for v.Shared.Map.Group(group) == nil {
		if v.overflow != nil && (v.networkIsSlow() || v.lacksTakers()) && v.placeSpilled(group) == nil {
			return nil
		}
		if v.await(func() bool { return len(v.takers()) >= v.root.K || v.failure != nil }); v.failure != nil {
			return v.failure
		}
		columns, placed, declined := v.createColumnsOnTerms(group, v.takers(), terms)
		if placed == len(columns) || placed >= v.root.K && !declined {
			uncreated := v.completeColumns(group, columns, terms.Reserve || v.Shared.UseReserve.Load())
			return v.installUncreated(group, columns, uncreated)
		}
		if v.dropColumns(group, columns); declined && v.overflow != nil {
			return v.placeSpilled(group)
		} else if declined && terms.Reserve == mayUseReserve {
			return lane.ErrFull
		}
		terms.Reserve = terms.Reserve || declined
	}
	return nil
}

// lacksTakers reports whether servers that leave have left too few for a whole group.
func (v *Volume) lacksTakers() bool {
	return len(v.takers()) < v.Shared.Map.Width() && slices.ContainsFunc(v.members, func(m *member) bool { return m.up() && m.leaving() })
}

// createColumns has the best candidates that will make a column each. Where one
// declines the next takes its place, and the other columns stay where they are.
func (v *Volume) createColumns(group uint32, candidates []*member, optional bool) (columns []volmap.Column, placed int, declined bool) {
	return v.createColumnsOnTerms(group, candidates, message.Create{Optional: optional})
}

func (v *Volume) createColumnsOnTerms(group uint32, candidates []*member, terms message.Create) (columns []volmap.Column, placed int, declined bool) {
	columns, chosen := slices.Repeat([]volmap.Column{volmap.Stale}, v.Shared.Map.Width()), make([]*member, v.Shared.Map.Width())
	for {
		var trying []int
		for c, m := range arrange(group, chosen, candidates) {
			if m != nil && columns[c] == volmap.Stale {
				trying = append(trying, c)
			}
		}
		if len(trying) == 0 {
			return columns, placed, declined
		}
		together(&v.scheduler, trying, func(c int) {
			err := v.createColumn(chosen[c], group, terms)
			if err == nil {
				columns[c] = volmap.Column(chosen[c].index)
				placed++
				return
			}
			declined = declined || refused(err, wire.StatusFull)
			candidates = slices.DeleteFunc(candidates, func(m *member) bool { return m == chosen[c] })
			chosen[c] = nil
			v.strays++
		})
	}
}

// dropColumns frees columns that the map no longer names. A member that is away
// has its leftovers freed when it returns.
func (v *Volume) dropColumns(group uint32, columns []volmap.Column) {
	together(&v.scheduler, columns, func(column volmap.Column) {
		_, _ = v.sendIfUp(v.members[column.Member()], groupRequest(wire.OpDrop, group))
	})
}

// unmap deletes a group.
func (v *Volume) unmap(group uint32) error {
	entry := v.Shared.Map.Group(group)
	if entry == nil {
		return nil
	}
	if err := v.submit(lane.KindHold, &lane.Job{Group: group}); err != nil {
		return err
	}
	columns := entry.Columns()
	if err := v.install(group, make([]volmap.Column, len(columns))); err != nil {
		return err
	}
	v.tell(lane.KindRelease, &lane.Job{Group: group, Unmapped: true})
	if columns[0] == volmap.Spilled {
		v.freeSlot(group)
	} else {
		v.dropColumns(group, columns)
	}
	return nil
}

// roomyLoad is the most that a server may hold for a full one's column to be moved to it.
const roomyLoad = wire.LoadFull * 9 / 10

// relieve finds room for a write that was declined. A ping frees the pages that
// finished writes replaced, and a column whose server is full moves to another,
// or its group to the overflow file.
func (v *Volume) relieve(need lane.Need) error {
	v.refresh()
	for c := range need.Columns.All() {
		if entry := v.Shared.Map.Group(need.Group); entry == nil || entry.Spilled() {
			break
		}
		job := lane.Job{Group: need.Group, Column: c, Urgent: true} // a write is waiting
		err := errNoSpare
		if !need.Circling {
			err = v.move(transfer{Job: job, fits: func(m *member) bool { return m.spare() && m.load() <= roomyLoad }})
		}
		if err != nil && v.overflow != nil {
			err = v.spill(job)
		}
		if errors.Is(err, lane.ErrUnavailable) {
			break // a server has just gone, which is no lack of room: the write asks again
		} else if err != nil {
			return lane.ErrFull
		}
	}
	return nil
}

// revive replaces the data columns of a group that has lost more than M, until
// the rest can be rebuilt. Which of their pages were written is no longer known,
// so each reads as an error until it is written again.
func (v *Volume) revive(group uint32) error {
	entry := v.Shared.Map.Group(group)
	v.refresh() // so that no write that failed can still land
	for entry != nil && !entry.Spilled() {
		var gone, absent erasure.Set
		for c, m := range v.owners(entry) {
			if v.worthless(group, c) || m.state == lane.Lost {
				gone |= erasure.Only(c)
			} else if !m.up() {
				absent |= erasure.Only(c)
			}
		}
		if gone.Len() <= v.root.M {
			break
		}
		if absent != 0 {
			return lane.ErrLost // a server that is away has pages worth waiting for
		}
		job := lane.Job{Group: group, Column: bits.TrailingZeros32(uint32(gone)), Revive: true}
		err := v.move(transfer{Job: job, fits: (*member).spare})
		if errors.Is(err, errNoSpare) && gone.Len() == len(entry) && v.overflow != nil {
			return v.reviveSpilled(group, entry)
		} else if errors.Is(err, errNoSpare) && len(v.takers()) >= len(entry) {
			return lane.ErrFull
		} else if err != nil {
			return lane.ErrLost
		}
		v.log.Error("lost pages now read as errors", "offset", int64(group)*v.Shared.Map.GroupBytes(), "bytes", v.Shared.Map.GroupBytes())
		v.changes++
	}
	return nil
}

func sortedKeys[V any](m map[uint32]V) []uint32 { return slices.Sorted(maps.Keys(m)) }
