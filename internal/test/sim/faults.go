package sim

import (
	"slices"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/steward"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/server/serve"
)

// settleTime is how long the volume must look whole before a server's fault is
// taken to be over. Torn rows and the map's copies are seen to within it.
const settleTime = 1500 * time.Millisecond

// impairment is a fault of a server, and what it has left behind.
type impairment struct {
	from, until time.Duration
	clearedAt   time.Duration // when it had left nothing behind
	crashed     bool
	rotten      bool
	critical    bool // its columns may be dropped

	// A server that is only absent loses nothing, since the writer keeps what it misses.
	// It is orphaned, and counts as lost, if a writer that passed it over has ended.
	server   *server
	records  map[*writer]uint64 // how many each writer's map had when the fault began
	orphaned bool
}

func (i *impairment) destroys() bool { return i.crashed || i.rotten || i.critical }

// impair begins a fault of a server.
func (r *run) impair(s *server, duration time.Duration) *impairment {
	fault := &impairment{from: r.now, until: r.now + duration, clearedAt: forever, server: s, records: map[*writer]uint64{}}
	for _, w := range r.writers {
		if w.volume != nil && !w.gone {
			fault.records[w] = w.volume.Shared.Map.Recorded()
		}
	}
	r.allImpaired = append(r.allImpaired, fault)
	r.impaired, r.wholeSince = append(r.impaired, fault), forever
	return fault
}

// losses counts the servers that the code has to make up for.
func (r *run) losses() (count int) {
	orphans := map[*server]bool{}
	for _, i := range r.impaired {
		if i.destroys() {
			count++
		} else if i.orphaned {
			orphans[i.server] = true
		}
	}
	return count + len(orphans)
}

// review notes when the faults have become more than the code tolerates.
func (r *run) review() {
	if !r.overwhelmed && r.losses() > r.m && slices.ContainsFunc(r.impaired, (*impairment).destroys) {
		r.note("more than %d servers count as lost", r.m)
		r.overwhelmed = true
	}
}

// orphanAbsent is called when a writer can no longer deliver what it has kept.
func (r *run) orphanAbsent(w *writer) {
	if w.volume == nil || w.replaced {
		return
	}
	w.replaced = true
	for _, i := range r.impaired {
		i.orphaned = i.orphaned || w.volume.Shared.Map.Recorded() != i.records[w] && passesOver(w, i.server)
	}
	r.review()
}

func (r *run) faultTime() time.Duration {
	return r.upTo(oneOf(r.world, 50*time.Millisecond, 400*time.Millisecond, 2*time.Second, 7*time.Second))
}

// passesOver reports whether a writer takes a server for absent, or still owes it rows.
func passesOver(w *writer, s *server) bool {
	members := *w.volume.Shared.Members.Load()
	index := slices.IndexFunc(members, func(m lane.Member) bool { return m.State == lane.Up && m.Session.Remote == s.addr })
	if index < 0 {
		return true
	}
	for _, group := range w.volume.Shared.Map.Groups(0) {
		if slices.Contains(group.Columns(), volmap.Column(index)|volmap.Stale) {
			return true
		}
	}
	return false
}

// inject causes one fault.
func (r *run) inject() {
	w := r.writer()
	switch roll := r.random.IntN(100); {
	case roll < 55:
		r.impairServer(w)
	case w == nil:
	case roll < 68:
		if r.endWriter(w); w.disk != nil && r.chance(0.5) {
			w.tenure.buffered = true // what it had not flushed may be lost
			r.disk.losePower(r.world)
		}
	case roll < 74 || roll >= 90 && r.elastic:
		r.leave(w)
	case roll < 80:
		r.attach(true)
	case roll < 97:
		r.isolate(w)
	default:
		r.sizeBytes += r.groupBytes()
		sizeBytes := r.sizeBytes
		w.steward.Go(func() { _ = w.volume.Resize(sizeBytes, sizeBytes) }) // a writer that is replaced fails
	}
}

// isolate pauses a writer or pulls its cable, and may have another take its place meanwhile.
func (r *run) isolate(w *writer) {
	duration := r.faultTime()
	if r.chance(0.5) {
		r.note("%s is paused for %v", w.name, duration)
		w.pause(duration)
	} else {
		r.note("%s is unplugged for %v", w.name, duration)
		w.unplugged++
		r.after(duration, func() { w.unplugged-- })
	}
	if r.chance(0.3) {
		r.attach(r.chance(0.5))
	}
	r.after(duration, func() { r.burst(w, 10) })
}

// impairServer has a server lose data, as far as the run allows that, or be absent. There is no limit on absences.
func (r *run) impairServer(w *writer) {
	s := oneOf(r.world, r.servers...)
	if s.engine == nil {
		return
	}
	duration := r.faultTime()
	fault, host := r.impair(s, duration), s.host
	destructive := r.destructive && (r.savage || r.losses() < r.m)
	r.result.ServerFaults++
	switch roll := r.random.IntN(100); {
	case roll < 30 && destructive:
		fault.crashed = true
		s.crash()
		r.restoreBackup(s)
		r.after(duration, s.start)
	case roll < 40 && destructive:
		fault.rotten = true
		s.rot()
	case roll < 50 && destructive && r.elastic:
		r.note("%s is critical for %v", s.name, duration)
		fault.critical = true
		s.limit(serve.Capacity{Critical: true})
		r.after(duration, func() { s.setCapacity(s.capacityBytes) })
	case roll%5 == 0:
		r.note("%s is paused for %v", s.name, duration)
		s.pause(duration)
	case roll%5 == 1:
		r.note("%s is busy for %v", s.name, duration)
		s.starve(duration)
	case roll%5 < 4 || w == nil:
		r.note("%s is unplugged for %v", s.name, duration)
		host.unplugged++
		r.after(duration, func() { host.unplugged-- })
	default:
		r.cut(w.host, host, duration)
	}
	r.review()
	if r.losses() == r.m && r.m > 0 && !r.overwhelmed && slices.ContainsFunc(r.impaired, func(i *impairment) bool {
		return !i.destroys() && !i.orphaned && r.now < i.until
	}) {
		r.result.LossesBesideAbsences++
	}
	if w != nil {
		r.after(duration, func() { r.burst(w, 10) })
	}
}

// cut stops the frames between two hosts, one way or both.
func (r *run) cut(a, b *host, duration time.Duration) {
	ways := oneOf(r.world, [][2]*host{{a, b}}, [][2]*host{{b, a}}, [][2]*host{{a, b}, {b, a}})
	for _, way := range ways {
		r.note("%s cannot reach %s for %v", way[0].name, way[1].name, duration)
		r.cuts[way]++
		r.after(duration, func() { r.cuts[way]-- })
	}
}

// whole reports whether a writer has every column, and the map, on servers that work.
func (r *run) whole(w *writer) bool {
	if w == nil || w.paused+w.unplugged > 0 {
		return false
	}
	shared, holders := w.volume.Shared, w.volume.Root().Holders
	members := *shared.Members.Load()
	works := func(member uint16) bool {
		m := members[member]
		return m.State == lane.Up && slices.ContainsFunc(r.servers, func(s *server) bool { return s.addr == m.Session.Remote && s.serves(m.Session) })
	}
	if len(holders) != 1 || holders[0].Count(works) != len(holders[0]) || shared.Committed.Load() != shared.Map.Recorded() {
		return false
	}
	for _, group := range shared.Map.Groups(0) {
		for _, column := range group.Columns() {
			if !group.Spilled() && (column.IsStale() || !works(column.Member())) {
				return false
			}
		}
	}
	return true
}

// recover forgets the servers' faults once they have ended and the volume has been whole for a while.
func (r *run) recover() {
	w := r.writer()
	if !r.whole(w) || slices.ContainsFunc(r.impaired, func(i *impairment) bool { return r.now < i.until }) {
		r.wholeSince = forever
		return
	}
	if r.wholeSince = min(r.wholeSince, r.now); r.now-r.wholeSince < settleTime {
		return
	}
	r.impaired = slices.DeleteFunc(r.impaired, func(i *impairment) bool {
		if !i.rotten {
			i.clearedAt = r.now
		}
		return !i.rotten
	})
	if rotten := slices.Clone(r.impaired); len(rotten) > 0 {
		r.wholeSince = forever
		w.steward.Go(func() {
			report, err := w.volume.Scrub(func(steward.ScrubReport) bool { return true })
			r.note("%s scrubbed: %+v, %v", w.name, report, err)
			for _, i := range rotten {
				i.rotten = i.rotten && (err != nil || report.GroupsDegraded > 0)
			}
		})
	}
}
