package steward

import (
	"errors"
	"slices"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/wire"
)

// evictRetry is the pause before columns that could not leave are tried again.
const evictRetry = 500 * time.Millisecond

// keepEvicting takes columns off the servers that do not want them.
func (v *Volume) keepEvicting() {
	v.await(v.leased)
	for pause := evictRetry; v.failure == nil; {
		changes, moves, deadline := v.reshapes(), v.moves, wire.Never
		if done := v.evictAll(); v.moves != moves {
			pause, deadline = evictRetry, v.now
		} else if !done {
			pause, deadline = min(2*pause, rebuildRetry), v.now+pause
		}
		v.awaitUntil(deadline, func() bool { return v.reshapes() != changes })
		v.sleep(roundInterval)
	}
}

// evictAll makes one pass, and reports whether it left nothing to do. It notes the
// members that have something which cannot go anywhere.
func (v *Volume) evictAll() (done bool) {
	shedding := slices.DeleteFunc(slices.Clone(v.members), func(m *member) bool { return !m.shedding() })
	groups, stranded := v.unwanted(shedding), map[*member]bool{}
	v.evicting = true
	done = v.workThrough(groups, func() bool { return true }, func(group uint32, entry volmap.Group) (err error) {
		for _, m := range shedding {
			if c := columnOf(m, entry); c >= 0 && m.up() && !m.wants(group) {
				failure := v.evict(group, c, m)
				if failure != nil && !errors.Is(failure, errNoSpare) && v.failure == nil && !m.failedToLeave {
					m.failedToLeave = true
					v.log.Warn("a column could not be moved, and will be tried again", "server", m, "error", failure)
				}
				stranded[m] = stranded[m] || errors.Is(failure, errNoSpare)
				err = errors.Join(err, failure)
			}
		}
		return err
	})
	v.evicting = false
	for _, m := range v.members {
		if m.stranded = stranded[m]; m.up() {
			m.failedToLeave = m.failedToLeave && !done
			m.vacated = done && m.leaving() && slices.Contains(shedding, m)
		}
	}
	return done
}

// unwanted returns the groups that any of some members wants its column of gone.
func (v *Volume) unwanted(shedding []*member) (groups []uint32) {
	if len(shedding) == 0 {
		return nil
	}
	for index, group := range v.Shared.Map.Groups(0) {
		if v.pace(scanGroups); slices.ContainsFunc(shedding, func(m *member) bool { return columnOf(m, group) >= 0 && !m.wants(index) }) {
			groups = append(groups, index)
		}
	}
	return groups
}

// columnOf returns which of a group's columns a member has, current or stale, or -1.
func columnOf(m *member, group volmap.Group) int {
	for c := range group {
		if group.Column(c).Member() == m.index {
			return c
		}
	}
	return -1
}

// evict moves a column to a server with room to spare. If its own is pressed, any
// room will do, and after that the overflow file.
func (v *Volume) evict(group uint32, column int, from *member) error {
	if v.dropIfCritical(group, column, from) {
		return nil
	}
	t := transfer{Job: lane.Job{Group: group, Column: column}, optional: !from.pressed()}
	t.fits = func(m *member) bool {
		if t.optional {
			return m != from && v.mayWelcome(m, group) && keepsSpread(v.owners(v.Shared.Map.Group(group)), column, m)
		}
		return m != from && m.spare() && v.now >= m.refusesUntil
	}
	// A host that wants its memory back does not wait for the volume to be idle.
	t.Urgent = !t.optional && !from.leaving()
	err := v.move(t)
	if errors.Is(err, errNoSpare) && !t.optional && v.overflow != nil {
		if err = v.spill(t.Job); errors.Is(err, lane.ErrFull) || errors.Is(err, lane.ErrLost) {
			err = errNoSpare
		}
	}
	if err != nil && !t.optional && v.worthless(group, column) {
		return v.abandon(group, column)
	}
	return err
}
