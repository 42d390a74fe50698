package steward

import (
	"slices"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
)

const (
	// A drop is four round trips and no data, so many run at once and share their commits.
	droppers = 32
	// Rebuilding would halve the pace of the drops, so it waits until there has been none for dropQuiet.
	dropQuiet = 50 * time.Millisecond
)

func (m *member) critical() bool {
	return m.shedding() && m.server.info.Pressure == message.PressureCritical
}

// keepDropping serves the servers whose hosts are about to run out of memory. It is apart
// from keepEvicting, all of whose workers may be in the middle of moves.
func (v *Volume) keepDropping() {
	v.await(v.leased)
	for v.failure == nil {
		changes := v.reshapes()
		v.dropAll()
		v.await(func() bool { return v.reshapes() != changes || v.failure != nil })
	}
}

// dropAll makes one pass. It leaves to keepEvicting what is busy or cannot be dropped.
func (v *Volume) dropAll() {
	critical := slices.DeleteFunc(slices.Clone(v.members), func(m *member) bool { return !m.critical() })
	groups := v.unwanted(critical)
	together(&v.scheduler, make([]struct{}, min(droppers, len(groups))), func(struct{}) {
		for len(groups) > 0 && v.failure == nil && slices.ContainsFunc(critical, (*member).critical) {
			group := groups[0]
			if groups = groups[1:]; v.busy[group] {
				continue
			}
			_ = v.withGroup(group, func() error { // it fails only with the volume
				for _, m := range critical {
					if c := columnOf(m, v.Shared.Map.Group(group)); c >= 0 && !m.wants(group) {
						v.dropIfCritical(group, c, m)
					}
				}
				return nil
			})
			v.pace(scanGroups / 64)
		}
	})
}

func (v *Volume) dropIfCritical(group uint32, column int, from *member) (dropped bool) {
	if !from.critical() || v.abandon(group, column) != nil {
		return false
	}
	if v.now >= v.abandonedAt+rebuildRetry {
		v.log.Warn("a server's host is about to run out of memory, so its columns are dropped and rebuilt", "server", from)
	}
	v.abandonedAt = v.now
	return true
}

func (v *Volume) yieldToDrops() {
	for v.now < v.abandonedAt+dropQuiet {
		v.sleep(v.abandonedAt + dropQuiet - v.now)
	}
}

// abandon drops a column that is stale, or that could be rebuilt from the others now.
func (v *Volume) abandon(group uint32, column int) error {
	entry := v.Shared.Map.Group(group)
	dispensable := func() bool {
		_, margin := v.damage(entry)
		torn := slices.ContainsFunc(v.members, func(m *member) bool { return m.torn[group] != message.RowSet{} })
		if !entry.Column(column).IsStale() {
			margin--
		}
		return v.worthless(group, column) || margin >= 0 && !torn
	}
	if !dispensable() {
		return errNoSpare
	}
	v.tell(lane.KindWatch, &lane.Job{Group: group}) // so that the hold gives up if the group is unavailable
	err := v.submit(lane.KindHold, &lane.Job{Group: group})
	columns := entry.Columns()
	dropped := columns[column]
	if err == nil && !v.worthless(group, column) {
		// A server that has just died still counts as up, so the others are asked.
		_, err = v.rowsInUse(group, slices.Delete(entry.Columns(), column, column+1))
	}
	if err == nil && !dispensable() {
		err = errNoSpare
	}
	if columns[column] = volmap.Stale; err == nil {
		err = v.install(group, columns)
	}
	if v.tell(lane.KindRelease, &lane.Job{Group: group}); err == nil {
		v.moves++
		v.dropColumns(group, []volmap.Column{dropped})
	}
	return err
}
