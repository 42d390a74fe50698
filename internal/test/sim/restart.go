package sim

import (
	"errors"
	"maps"
	"slices"
	"syscall"
	"time"
)

// maintain does what an operator may do at any time, whatever else has failed: it reloads
// or restarts a server, or restarts them all.
func (r *run) maintain() {
	s := oneOf(r.world, r.servers...)
	switch roll := r.random.IntN(100); {
	case roll < 30:
		if s.engine != nil && !s.stopping && s.reload() {
			r.result.Reloads++
			s.starve(r.upTo(100 * time.Millisecond))
		}
	case roll < 80:
		r.restart(s)
	default:
		for _, each := range r.servers {
			r.after(r.upTo(oneOf(r.world, 0, time.Millisecond, 300*time.Millisecond)), func() { r.restart(each) })
		}
	}
}

// stayDetached keeps writers away while servers are restarted, or for long enough that a crash is repaired.
func (r *run) stayDetached() {
	if r.chance(0.5) {
		r.detachedUntil = r.now + r.faultTime()
		r.maintain()
		return
	}
	r.detachedUntil = r.now + 12*time.Second
	r.crashIfAllowed(oneOf(r.world, r.servers...))
}

// restart is SIGTERM, and a start some time after the server has exited.
func (r *run) restart(s *server) {
	if s.engine == nil || s.stopping || r.calming {
		return
	}
	r.note("%s is told to stop", s.name)
	s.stopping = true
	engine, absence, saving := s.engine, r.impair(s, forever-r.now), false
	end := func() { s.stopping, absence.until = false, r.now }
	save := func() {
		if saving {
			return
		}
		saving = true
		if s.engine != engine {
			end()
			return
		}
		if r.chance(0.1) {
			s.diskFailure = syscall.ENOSPC
		}
		s.save(func(err error) {
			s.diskFailure = nil
			if err != nil {
				end()
				return
			}
			r.startAgain(s, end)
		})
		if r.chance(0.1) {
			r.after(r.upTo(10*time.Millisecond), func() { r.crashIfAllowed(s) })
		}
	}
	drainTimeout := oneOf(r.world, 0, 5*time.Millisecond, 200*time.Millisecond, 3*time.Second)
	r.after(drainTimeout, save)
	if drainTimeout > 0 {
		drain := r.startDrain(s, true, func(error) { save() })
		r.after(drainTimeout, drain.crash)
	}
}

func (r *run) startAgain(s *server, started func()) {
	r.result.Restarts++
	if len(s.spilled) > 0 {
		s.backup = maps.Clone(s.spilled)
	}
	if r.chance(0.2) {
		s.changeAddress()
	}
	r.after(r.faultTime(), func() {
		s.start()
		started()
		if w := r.writer(); w != nil {
			r.burst(w, 10)
		}
	})
}

func (r *run) crashIfAllowed(s *server) {
	if s.engine != nil && r.destructive && !r.calming && (r.savage || r.losses() < r.m) {
		duration := r.faultTime()
		r.impair(s, duration).crashed = true
		s.crash()
		r.restoreBackup(s)
		r.after(duration, s.start)
		r.review()
	}
}

// restoreBackup has a server that has just crashed find the files of an earlier stop. Only
// another holder of the map can show them to be old, so all the others must be in order.
func (r *run) restoreBackup(s *server) {
	if s.backup != nil && r.m > 0 && len(r.impaired) == 1 {
		r.note("%s gets its old files back", s.name)
		s.spilled = maps.Clone(s.backup)
		r.result.Rollbacks++
	}
}

func (r *run) awaitRestarts() error {
	if !r.runUntil(healTime, func() bool {
		return !slices.ContainsFunc(r.servers, func(s *server) bool { return s.stopping || s.engine == nil })
	}) {
		return errors.New("a server does not stop")
	}
	return nil
}
