package sim

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/steward"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	// Every fault, and every frame that straggles, is over within faultsEnd.
	faultsEnd = 8 * time.Second
	// healTime bounds each step back to health.
	healTime = 40 * time.Second
	// tornPagePatience is how long a rebuild waits for a dead server that has the only proof of a page.
	tornPagePatience = 5 * time.Minute
)

// calm ends the faults, and checks that the volume gets whole, that all of it
// reads, and that no memory is left once it has been discarded.
func (r *run) calm() error {
	r.faults, r.calming = linkFaults{jitter: r.faults.jitter}, true
	if r.disk != nil {
		// A network that is slower than the disk is a fault too, and rightly keeps groups in the file.
		r.faults.jitter = min(r.faults.jitter, 100*time.Microsecond)
	}
	for i := 0; r.tight && i < r.k+r.m; i++ {
		r.addServer(roomyBytes)
	}
	if err := r.awaitRestarts(); err != nil {
		return err
	}
	r.runFor(faultsEnd)
	r.undrainAll()
	if !r.runUntil(healTime+2*time.Minute, r.idle) {
		return errors.New("a request hangs after the faults have ended")
	}
	r.note("quiet")
	r.quiet = true
	limit := healTime
	if r.overwhelmed {
		limit = faultsEnd
	}
	recovered := func() bool { return r.wholeSince < r.now-settleTime && len(r.impaired) == 0 }
	whole := r.poll(limit, recovered)
	if !whole && !r.overwhelmed && r.mayAwaitTornPage() {
		whole = r.poll(tornPagePatience, recovered)
	}
	w := r.writer()
	if r.overwhelmed {
		if w != nil {
			return r.eachGroup(w, lane.KindRead, r.usedRows*r.rowBytes())
		}
		return nil
	}
	if !whole {
		return fmt.Errorf("redundancy did not return (the last attach gave %v)", r.attachErr) //nolint:errorlint // it may be nil
	}
	if r.short() {
		if err := r.checkRest(w); err != nil {
			return err
		}
	}
	if err := errors.Join(r.eachGroup(w, lane.KindRead, r.usedRows*r.rowBytes()), r.checkParity(w)); err != nil {
		return err
	}
	return r.checkMemory(w)
}

// mayAwaitTornPage reports whether a row may be torn and a server is still dead. Once the faults have ended, that
// is one that crashed and then got another address, so that the writer cannot know that it has lost its part.
func (r *run) mayAwaitTornPage() bool {
	w := r.writer()
	if w == nil || !r.hasTornRow(0, int64(r.groups)*r.groupBytes()) {
		return false
	}
	return slices.ContainsFunc(*w.volume.Shared.Members.Load(), func(m lane.Member) bool { return m.State == lane.Dead })
}

// poll is runUntil for a condition that is costly to test.
func (r *run) poll(limit time.Duration, done func() bool) bool {
	for end := r.now + limit; !done(); r.runFor(superviseInterval) {
		if r.now >= end {
			return false
		}
	}
	return true
}

// eachGroup reads or discards the start of every group: a read page by page, so
// that one that is lost hides no other.
func (r *run) eachGroup(w *writer, kind lane.Kind, length int64) error {
	for group := range int64(r.groups) {
		step := length
		if kind == lane.KindRead {
			step = r.rowBytes() / int64(r.k)
		}
		for offset := int64(0); offset < length; offset += step {
			r.transfer(w, kind, group*r.groupBytes()+offset, step, func() {})
		}
	}
	if !r.runUntil(healTime+2*time.Minute, r.idle) {
		return errors.New("a request hangs in the quiet phase")
	}
	return nil
}

func (r *run) checkParity(w *writer) (err error) {
	r.flush(w, func(failure error) { err = failure })
	if r.runUntil(healTime, r.idle); err != nil {
		return fmt.Errorf("the last flush: %w", err)
	}
	var report steward.ScrubReport
	done := w.do(healTime, func() { report, err = w.volume.Scrub(func(steward.ScrubReport) bool { return true }) })
	if !done || err != nil || report.PagesRepaired+report.GroupsDegraded > 0 {
		return errors.Join(fmt.Errorf("the parity was not in order: finished %v, %+v", done, report), err)
	}
	return nil
}

func (r *run) checkMemory(w *writer) error {
	if err := r.eachGroup(w, lane.KindDiscard, r.groupBytes()); err != nil {
		return err
	}
	leaks := func() error {
		for _, s := range r.servers {
			if info := s.engine.Describe(); info.UsedBytes != 0 || info.LogicalBytes != 0 || info.IndexBytes != 0 {
				return fmt.Errorf("%s leaks: %d bytes used, %d logical, %d of index", s.name, info.UsedBytes, info.LogicalBytes, info.IndexBytes)
			}
		}
		if w.disk != nil && len(r.disk.cached) > wire.PageBytes {
			return fmt.Errorf("the overflow file keeps %d bytes", len(r.disk.cached))
		}
		return nil
	}
	r.runFor(time.Second)
	if err := leaks(); err != nil {
		return err
	}
	r.groups = 0 // no writer follows
	if !w.do(healTime, func() { r.fail(w.volume.Delete()) }) || slices.ContainsFunc(r.writers, func(other *writer) bool { return other != w && other.writing() }) {
		return errors.New("the volume was not deleted, or has a second writer")
	}
	return leaks()
}
