package steward

import (
	"fmt"
	"slices"
	"time"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// A server that was away keeps its columns, and gets only the rows that it missed.

const deliveryPoll = 20 * time.Millisecond

// worthless reports whether a column is stale in every row.
func (v *Volume) worthless(group uint32, column int) bool {
	return v.Shared.Map.Group(group).Column(column).IsStale() && !v.Shared.Map.Lagging(group).Has(column)
}

// returned gives the lagging columns of a group whose servers answer.
func (v *Volume) returned(group uint32, entry volmap.Group) (columns erasure.Set) {
	for c := range v.Shared.Map.Lagging(group).All() {
		if v.members[entry.Column(c).Member()].up() {
			columns |= erasure.Only(c)
		}
	}
	return columns
}

// catchUp sends those columns their rows. The caller has the group.
func (v *Volume) catchUp(group uint32, entry volmap.Group) error {
	before := v.returned(group, entry)
	if before == 0 {
		return nil
	}
	err := v.submit(lane.KindCatchUp, &lane.Job{Group: group})
	left := before & v.Shared.Map.Lagging(group)
	v.progress.Done += uint64((before &^ left).Len())
	if err == nil && left != 0 {
		return lane.ErrUnavailable
	}
	return err
}

// awaitDelivery keeps a detach from discarding cells that a server may still come back for.
func (v *Volume) awaitDelivery() {
	expected := func(group uint32) bool {
		owners := v.owners(v.Shared.Map.Group(group))
		for c := range v.Shared.Map.Lagging(group).All() {
			if owners[c].up() || owners[c].state == lane.Away {
				return true
			}
		}
		return false
	}
	for deadline := v.now + deafAfter; v.now < deadline && v.failure == nil && !v.attachment.Caretaker && !v.attachment.KeepSaved; {
		if v.Shared.KeptCells.Load() == 0 || !slices.ContainsFunc(v.Shared.Map.LaggingGroups(), expected) {
			return
		}
		v.sleep(deliveryPoll)
	}
}

// CheckDelivery fails if a detach could lose acknowledged writes: some are kept for a server
// that is absent, and too few of the others answer to do without them.
func (v *Volume) CheckDelivery() error {
	v.awaitDelivery()
	if v.failure != nil || v.Shared.KeptCells.Load() == 0 {
		return nil
	}
	for _, group := range v.Shared.Map.LaggingGroups() {
		if v.Shared.Map.MostMissing(group, func(member uint16) bool { return v.members[member].up() }) <= v.root.M {
			continue
		}
		owners := v.owners(v.Shared.Map.Group(group))
		for c := range v.Shared.Map.Lagging(group).All() {
			if m := owners[c]; m.state == lane.Away || m.state == lane.Dead {
				return fmt.Errorf("writes that server %s missed may be left only in this process, since other servers are missing too: bring the servers back", m)
			}
		}
	}
	return nil
}

// completeColumns finds servers for the columns of a new group that no taker has: one that
// is draining, or else one that is away. It returns the columns that the latter have yet to create.
func (v *Volume) completeColumns(group uint32, columns []volmap.Column, reserve bool) (uncreated erasure.Set) {
	unused := func(m *member) bool {
		return m.mayGetColumnsInAbsence() &&
			!slices.ContainsFunc(columns, func(column volmap.Column) bool { return column.Member() == m.index })
	}
	for _, state := range []lane.MemberState{lane.Up, lane.Away, lane.Dead} {
		for _, m := range v.members {
			c := slices.Index(columns, volmap.Stale)
			if c < 0 {
				return uncreated
			}
			if m.state != state || !unused(m) {
				continue
			}
			if state != lane.Up {
				columns[c] = volmap.Column(m.index) | volmap.Stale
				uncreated |= erasure.Only(c)
			} else if v.sendCreate(m, neededColumn(group, message.Create{Reserve: reserve}, false)) == nil {
				columns[c] = volmap.Column(m.index)
			}
		}
	}
	return uncreated
}

// mayGetColumnsInAbsence is also true of a server that has been away since the attach, as during a
// restart. The map lists former members too, so that one must have had a part in the volume then.
func (m *member) mayGetColumnsInAbsence() bool {
	if m.server == nil {
		return m.usedAtAttach
	}
	return !m.server.shunned && !m.outdated()
}

// neededColumn asks for a column that no other server can take.
func neededColumn(group uint32, terms message.Create, belated bool) *request {
	r := newRequest(wire.OpCreate, terms)
	r.Body = message.Append(r.Body, message.CreateExtension{Needed: true, Belated: belated})
	r.Group = group
	return r
}

// keepCreating has servers that return create the columns that they were given while they were
// away. It does not take the groups, since whatever has one may be waiting for that column.
func (v *Volume) keepCreating() {
	for v.failure == nil {
		changes, marks := v.changes, v.Shared.StaleMarks.Load()
		deadline := wire.Never
		for _, group := range v.Shared.Map.LaggingGroups() {
			for c := range v.uncreated(group).All() {
				if !v.createBelatedly(group, c) {
					deadline = v.now + rebuildRetry
				}
			}
			v.pace(scanGroups)
		}
		v.awaitUntil(deadline, func() bool { return v.changes != changes || v.Shared.StaleMarks.Load() != marks })
		v.sleep(roundInterval) // changes come in bursts
	}
}

func (v *Volume) uncreated(group uint32) erasure.Set {
	return v.Shared.Map.Lag(message.Position{Group: group}).Uncreated
}

// createBelatedly reports whether there is no need to try again before the next change.
func (v *Volume) createBelatedly(group uint32, column int) bool {
	if !v.uncreated(group).Has(column) {
		return true
	}
	entry := v.Shared.Map.Group(group)
	m := v.members[entry.Column(column).Member()]
	obsolete := func() bool {
		return !m.up() || !v.uncreated(group).Has(column) || entry.Column(column).Member() != m.index
	}
	if obsolete() {
		return true
	}
	r := neededColumn(group, message.Create{Reserve: true}, true) // its writes have been acknowledged
	r.giveUp = obsolete
	_, err := v.send(m, r)
	_, margin := v.damage(entry)
	switch {
	case obsolete():
		return true
	case err == nil:
		v.Shared.Map.MarkCreated(group, column)
		v.Shared.Barrier.Store(v.Shared.Map.Recorded())
	case margin >= 0:
		v.Shared.Map.GiveUpUncreated(group, column)
	default:
		return false // the group cannot do without it
	}
	v.Shared.StaleMarks.Add(1)
	v.notifyLanes()
	return true
}
