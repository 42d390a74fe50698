package steward

import (
	"errors"
	"slices"
	"time"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	// rebuildRetry is the pause before columns that found no room are tried again.
	rebuildRetry = 2 * time.Second
	// scanGroups is how many groups are looked at between commits: well under a millisecond.
	scanGroups = 4096
)

// damage returns the columns of a group that should be rebuilt now, and how many
// more it can lose. A stale column waits for its server while that may be back soon.
func (v *Volume) damage(group volmap.Group) (columns erasure.Set, margin int) {
	if margin = v.root.M; group.Spilled() {
		return 0, margin
	}
	for c := range group {
		column := group.Column(c)
		m := v.members[column.Member()]
		if column.IsStale() || !m.up() {
			if margin--; m.state != lane.Away {
				columns |= erasure.Only(c)
			}
		}
	}
	return columns, margin
}

// keepRedundancy rebuilds damaged groups whenever servers come or go.
func (v *Volume) keepRedundancy() {
	v.await(v.leased)
	for v.failure == nil {
		changes, stale := v.changes, v.Shared.StaleMarks.Load()
		deadline := wire.Never
		if unfinished := v.rebuildAll(); unfinished {
			deadline = v.now + rebuildRetry
		}
		v.awaitUntil(deadline, func() bool { return v.changes != changes || v.Shared.StaleMarks.Load() != stale })
		v.sleep(2 * roundInterval) // changes come in bursts, and each pass reads the whole map
	}
}

// holdsColumn reports whether a member has a current column of a group.
func holdsColumn(m *member, group volmap.Group) bool {
	for c := range group {
		if group.Column(c) == volmap.Column(m.index) {
			return true
		}
	}
	return false
}

// plan lists the groups that can be rebuilt, the least protected first.
func (v *Volume) plan() (groups []uint32, columns uint64, unfinished bool) {
	byMargin := make([][]uint32, v.root.M+1)
	takers := v.takers()
	for index, group := range v.Shared.Map.Groups(0) {
		v.pace(scanGroups)
		damaged, margin := v.damage(group)
		if damaged == 0 {
			continue
		}
		if returned := v.returned(index, group); returned != 0 && margin+returned.Len() >= 0 {
			unfinished = true
			byMargin[max(margin, 0)] = append(byMargin[max(margin, 0)], index)
			columns += uint64(damaged.Len())
			continue
		}
		if margin < 0 || !slices.ContainsFunc(takers, func(m *member) bool { return !holdsColumn(m, group) }) {
			continue // it is beyond help, or every server has a good column of it
		}
		if unfinished = true; slices.ContainsFunc(takers, func(m *member) bool { return !holdsColumn(m, group) && m.spare() }) {
			byMargin[margin] = append(byMargin[margin], index)
			columns += uint64(damaged.Len())
		}
	}
	return slices.Concat(byMargin...), columns, unfinished
}

// rebuildAll goes through a plan, and reports whether any of it is left. It stops
// early when a member's state changes, since the order may then be another.
func (v *Volume) rebuildAll() (unfinished bool) {
	changes := v.changes
	groups, columns, unfinished := v.plan()
	if len(groups) == 0 {
		return unfinished
	}
	began := v.now
	v.progress = message.Progress{Total: columns}
	v.round++ // pings carry the progress to `status`
	done := v.workThrough(groups, func() bool {
		v.yieldToDrops()
		return v.changes == changes
	}, v.rebuild)
	if v.progress.Done > 0 {
		v.log.Info("rebuilt", "columns", v.progress.Done, "of", columns, "took", (v.now - began).Round(time.Millisecond))
	}
	v.progress = message.Progress{}
	v.round++
	return !done
}

func (v *Volume) rebuild(group uint32, entry volmap.Group) error {
	err := v.catchUp(group, entry)
	damaged, _ := v.damage(entry)
	if !errors.Is(err, lane.ErrFull) {
		damaged &^= v.returned(group, entry) // they only have to try again
	}
	for c := range damaged.All() {
		if failure := v.move(transfer{Job: lane.Job{Group: group, Column: c}, fits: (*member).spare}); failure != nil {
			err = errors.Join(err, failure)
		} else {
			v.progress.Done++
		}
	}
	return err
}
