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

// mendRetry is the pause before torn rows that could not be repaired are tried again.
const mendRetry = time.Second

// tidy repairs the rows that a member reported as torn, and frees its leftovers
// each time it comes up.
func (v *Volume) tidy(m *member, session *wire.Session) {
	ended := func() bool { return m.session != session || !m.joined() || v.failure != nil }
	for swept := 0; !ended(); {
		if v.await(func() bool { return ended() || m.up() && v.leased() }); ended() {
			break
		}
		v.mend(m)
		m.mending = false
		if returns := m.returns; swept != returns && (v.attachment.KeepSaved || v.sweep(m) == nil) {
			swept = returns
		}
		deadline := wire.Never
		if len(m.torn) > 0 || swept != m.returns {
			deadline = v.now + mendRetry
		}
		returns := m.returns
		v.awaitUntil(deadline, func() bool { return ended() || m.returns != returns })
	}
}

// verify checks and repairs rows, and finds room for the repairs if need be. The
// caller has the group.
func (v *Volume) verify(job *lane.Job) error {
	if v.overflow == nil && v.Shared.Map.Group(job.Group).Spilled() {
		return nil // a caretaker has no file, and no row is torn there
	}
	err := v.submit(lane.KindVerify, job)
	for range v.Shared.Map.Width() {
		if !errors.Is(err, lane.ErrFull) || job.Unsettled.Len() == 0 || v.relieve(lane.Need{Group: job.Group, Columns: job.Full}) != nil {
			break
		}
		job.Rows, job.Unsettled, job.Full = job.Unsettled, message.RowSet{}, 0
		err = v.submit(lane.KindVerify, job)
	}
	return err
}

// mend repairs torn rows, and has the member forget those that are whole again.
func (v *Volume) mend(m *member) {
	var mended []message.Position
	torn := m.torn
	together(&v.scheduler, sortedKeys(torn), func(group uint32) {
		job, rows := lane.Job{Group: group, Rows: torn[group], Urgent: true}, torn[group]
		if v.withGroup(group, func() error { return v.verify(&job) }) != nil {
			return
		}
		delete(torn, group)
		for row, ok := rows.First(); ok; row, ok = rows.First() {
			rows.Remove(row)
			mended = append(mended, message.Position{Group: group, Row: row})
		}
	})
	for len(mended) > 0 {
		body, count := message.Fit(mended)
		_, _ = v.sendIfUp(m, &request{Call: wire.Call{Op: wire.OpMend, Body: body}}) // else they are checked again
		mended = mended[count:]
	}
}

// sweep drops a member's columns that the map does not place there.
func (v *Volume) sweep(m *member) error {
	leftover := func(group uint32) bool {
		return !slices.ContainsFunc(v.Shared.Map.Group(group).Columns(), func(c volmap.Column) bool { return c.Member() == m.index })
	}
	for from := uint32(0); ; {
		body, err := v.sendIfUp(m, groupRequest(wire.OpColumns, from))
		if err != nil || len(body) == 0 {
			return err
		}
		for _, group := range message.All[uint32](body) {
			if from = group + 1; !v.busy[group] && !leftover(group) {
				continue
			}
			if err := v.withGroup(group, func() (err error) {
				if leftover(group) {
					_, err = v.sendIfUp(m, groupRequest(wire.OpDrop, group))
				}
				return err
			}); err != nil {
				return err
			}
		}
	}
}

// ScrubReport counts what a scrub has found so far.
type ScrubReport struct {
	GroupsDone, GroupsTotal                int64
	PagesChecked, PagesRepaired, PagesLost int64
	GroupsDegraded                         int64
}

// Scrub checks every row in use against its seals and its parity, and repairs
// what it can. After each group it calls proceed, which must not wait.
func (v *Volume) Scrub(proceed func(report ScrubReport) bool) (ScrubReport, error) {
	var report ScrubReport
	for range v.Shared.Map.Groups(0) {
		report.GroupsTotal++
		v.pace(scanGroups)
	}
	for group := range v.Shared.Map.Groups(0) {
		job := lane.Job{Group: group}
		err := v.withGroup(group, func() (err error) {
			entry := v.Shared.Map.Group(group)
			if entry == nil {
				return nil
			}
			if job.Rows = message.AllRows(); !entry.Spilled() {
				job.Rows, err = v.rowsInUse(group, entry.Columns())
			}
			if err == nil {
				err = v.verify(&job)
			}
			if _, margin := v.damage(entry); err == nil && margin < v.root.M {
				err = lane.ErrUnavailable
			}
			return err
		})
		if v.failure != nil {
			return report, v.failure
		}
		if err != nil {
			report.GroupsDegraded++
		}
		report.PagesChecked += job.Checked
		report.PagesRepaired += job.Repaired
		report.PagesLost += job.Lost
		report.GroupsDone++
		if report.GroupsTotal = max(report.GroupsTotal, report.GroupsDone); !proceed(report) {
			break
		}
	}
	return report, nil
}
