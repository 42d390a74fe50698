package sim

import (
	"fmt"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/steward"
	"github.com/memx/memx/internal/protocol/wire"
)

// reshape has a server shrink, join or be drained. None of that is a fault: it comes on
// top of those that the code tolerates.
func (r *run) reshape() {
	s := oneOf(r.world, r.servers...)
	switch roll := r.random.IntN(100); {
	case roll < 10:
		r.addServer(oneOf(r.world, s.capacityBytes, 4*roomyBytes))
	case s.engine == nil:
	case roll < 45:
		capacityBytes := int64(r.random.IntN(3)*r.random.IntN(20)) * wire.PageBytes
		r.note("%s shrinks to %d", s.name, capacityBytes)
		s.setCapacity(capacityBytes)
		r.after(r.faultTime(), func() { s.setCapacity(s.capacityBytes) })
		if r.chance(0.3) {
			r.startDrain(s, false, func(error) {})
		}
	case roll < 75 && len(r.servers) > r.k+r.m && !r.draining && !s.stopping:
		r.drainAndRestart(s)
	}
}

// drainAndRestart takes the drain at its word: the server loses its memory, and that excuses nothing.
func (r *run) drainAndRestart(s *server) {
	r.draining = true
	engine := s.engine
	r.startDrain(s, true, func(err error) {
		r.note("the drain of %s ends: %v", s.name, err)
		if r.draining = false; s.engine != engine {
			return
		}
		if info := engine.Describe(); err == nil && info.IndexBytes+info.LogicalBytes > 0 {
			r.fail(fmt.Errorf("%s was drained, and holds %+v", s.name, info))
		} else if err == nil {
			r.result.Drains++
			s.crash()
			s.start()
		}
	})
}

// startDrain runs `memx drain`, or with empty false what a server does for detached volumes.
func (r *run) startDrain(s *server, empty bool, done func(err error)) *client {
	c := r.newHelper("drain")
	c.steward.Go(func() {
		err := c.steward.Drain(steward.Drainage{
			Server: s.name, Empty: empty, Proceed: func(int64) bool { return !r.calming }, Tend: r.tend,
		})
		r.after(0, func() {
			c.crash()
			done(err)
		})
	})
	return c
}

func (r *run) newHelper(kind string) *client {
	c := r.newClient(fmt.Sprint(kind, len(r.helpers)))
	r.helpers = append(r.helpers, c)
	return c
}

// tend runs a drain's caretaker.
func (r *run) tend(volume string, done func(err error)) {
	r.runCaretaker(steward.Attachment{Name: volume, Caretaker: true}, (*steward.Volume).TakeCare, done)
}

// checkVolumes has a server that is due for it look after its detached volumes.
func (r *run) checkVolumes() {
	s := oneOf(r.world, r.servers...)
	if r.checking || s.engine == nil || s.stopping || !s.engine.NeedsCheck() {
		return
	}
	r.checking = true
	c := r.newHelper("checker")
	repair := func(a steward.Attachment, done func(err error)) {
		r.result.Repairs++
		r.runCaretaker(a, (*steward.Volume).Repair, done)
	}
	c.steward.Go(func() {
		_ = c.steward.Check(steward.Care{Server: s.name, Tend: repair}) // its server may be away
		r.checking = false
		r.after(0, c.crash)
	})
}

// runCaretaker runs one, which may crash.
func (r *run) runCaretaker(a steward.Attachment, work func(v *steward.Volume) error, done func(err error)) {
	c := r.newHelper("caretaker")
	end := func(err error) {
		if !c.gone {
			c.crash()
			done(err)
		}
	}
	c.refused = func(err error) { r.after(0, func() { end(err) }) }
	a.Queues = 1
	c.attach(a, lane.Config{Ops: 8}, func() {
		if r.result.Caretakers++; r.elastic && r.chance(0.2) {
			r.after(r.upTo(3*time.Millisecond), func() { end(steward.ErrHeld) })
		}
		c.refused(work(c.volume))
	})
}

// undrainAll is what an operator does about drains that could not say that they had ended.
func (r *run) undrainAll() {
	for _, c := range r.helpers {
		c.crash()
	}
	for _, s := range r.servers {
		if s.engine.Describe().Draining {
			c := r.newHelper("undrain")
			c.do(healTime, func() { r.fail(c.steward.Undrain(s.name)) })
			c.crash()
		}
	}
}

// checkRest waits for every group to be back from the file, and for the moves to end.
func (r *run) checkRest(w *writer) error {
	const restTime = 3 * time.Second
	records, since := uint64(0), r.now
	if !r.poll(healTime, func() bool {
		if now := w.volume.Shared.Map.Recorded(); now != records || spilled(w.client) > 0 {
			records, since = now, r.now
		}
		return r.now-since >= restTime
	}) {
		return fmt.Errorf("columns keep moving, or %d groups stay in the overflow file", spilled(w.client))
	}
	return nil
}

func spilled(c *client) (groups int) {
	for _, group := range c.volume.Shared.Map.Groups(0) {
		if group.Spilled() {
			groups++
		}
	}
	return groups
}
