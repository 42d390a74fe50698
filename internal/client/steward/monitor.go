package steward

import (
	"slices"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	pingInterval = 500 * time.Millisecond

	// A server that is away is dead after three missed announcements, or after
	// deafAfter if it announces itself and yet does not answer.
	deadAfter = 3 * message.AnnounceInterval
	deafAfter = 10 * time.Second
	// hopelessAfter weighs one page of a torn row against its group's redundancy.
	hopelessAfter = 5 * time.Minute

	// trustedLease is shorter than the servers' lease, for clocks that run apart.
	trustedLease = message.Lease * 9 / 10
)

// keepAlive pings a member for as long as its session lasts.
func (v *Volume) keepAlive(m *member, session *wire.Session) {
	ended := func() bool { return m.session != session || !m.joined() || v.failure != nil }
	for generation := m.generation; !ended(); {
		round, sentAt := v.round, v.now
		ping := v.newPing(m, generation)
		m.ping, m.server.quiet = ping, false
		info, err := decode[message.Announce](v.send(m, ping))
		if m.ping == ping {
			m.ping = nil
		}
		if err == nil && !ended() {
			v.recordGeneration(m, generation)
			// A server saves the log of a writer whose lease has lapsed.
			lapsed := m.renewedAt != 0 && v.now-m.renewedAt > message.Lease
			if lapsed && v.open.LogGroups > 0 && !m.outdated() && !v.attachment.KeepSaved {
				generation++
				v.round++
			}
			v.takePingReply(m, &info, sentAt)
		}
		v.awaitUntil(sentAt+pingInterval, func() bool { return v.round != round || ended() || m.server.shifted })
		m.server.shifted = false
	}
}

func (v *Volume) newPing(m *member, generation uint64) *request {
	ping := message.Ping{Floor: v.floor(), Progress: v.progress, Established: v.established, Holder: v.holds(m)}
	if v.attachment.Traffic != nil {
		ping.Traffic = v.attachment.Traffic()
	}
	ping.Stranded = v.isStranded(m)
	if m.joined() && (m.server.quiet || !m.up()) {
		// A path that has come to drop large frames is as good as dead.
		ping.PadTo = uint16(m.session.MTU)
	}
	r := newRequest(wire.OpPing, ping)
	r.Body = message.Append(r.Body, message.PingExtension{Generation: generation, Health: v.health()})
	r.PadTo = int(ping.PadTo)
	if !m.up() || !v.isBystander(m) {
		r.MaxInterval = roundInterval
	}
	return r
}

// isStranded reports whether a member would wait in vain for the volume to leave it.
func (v *Volume) isStranded(m *member) bool {
	switch {
	case m.leaving() && v.admitted && !v.leased():
		return true // so many servers have stopped that nothing can move
	case v.progress.Done > 0:
		return false // a repair is under way, and may need what it has
	case m.leaving() && v.overflow == nil && v.admitted && len(v.takers()) < v.root.K:
		return true
	}
	return m.stranded || v.holds(m) && m.leaving() && v.holdersSettled()
}

func (v *Volume) takePingReply(m *member, info *message.Announce, sentAt time.Duration) {
	v.noteShare(m, info)
	m.server.info, m.server.heardAt, m.renewedAt = *info, v.now, sentAt
	m.roundTrip += (v.now - sentAt - m.roundTrip) / 4
	m.liveness.answered(v.now, sentAt)
	m.liveness.stalls = 0
	if m.up() || m.outdated() {
		v.setState(m, lane.Up)
	} else {
		// The writes that passed it over may still be on their way. A new connection bars them.
		v.replaceSession(m.server)
	}
	v.updateLease()
}

// noteShare wakes whatever depends on what a member's server now says of itself.
func (v *Volume) noteShare(m *member, info *message.Announce) {
	before := &m.server.info
	if info.Draining != before.Draining {
		m.stranded = false
		v.changes++
	} else if info.Share() != before.Share() {
		v.shifts++
	}
}

// updateLease lets the lanes go on for as long as every quorum has promised.
func (v *Volume) updateLease() {
	until := wire.Never
	for _, holders := range v.quorums {
		var renewals []time.Duration
		for _, index := range holders {
			if m := v.members[index]; m.renewedAt != 0 {
				renewals = append(renewals, m.renewedAt+trustedLease)
			} else {
				renewals = append(renewals, 0)
			}
		}
		slices.Sort(renewals)
		until = min(until, renewals[len(renewals)-holders.WriteQuorum(v.root.M)])
	}
	if !v.admitted {
		until = 0
	}
	// A lane waits for the lease only once it has run out, by a clock that is a little ahead.
	if before := time.Duration(v.Shared.LeaseUntil.Swap(int64(until))); until > before && before < v.now+message.Lease/2 {
		v.notifyLanes()
	}
}

func (v *Volume) leased() bool { return v.now < time.Duration(v.Shared.LeaseUntil.Load()) }

// isBystander reports whether no I/O can depend on a server of this host. It is spared the
// rounds, with which a client that swaps, and so runs first, would keep it from answering.
func (v *Volume) isBystander(m *member) bool { return m.vacated && m.server.shunned && !v.holds(m) }

// monitor decides which members are away, and which are dead.
func (v *Volume) monitor() {
	slow := func(m *member) bool { return m.up() && m.server.quiet && !v.isBystander(m) }
	for v.failure == nil {
		alarmed := v.awaitUntil(v.now+pingInterval/2, func() bool { return v.probe.Load() || slices.ContainsFunc(v.members, slow) })
		if alarmed {
			v.runRound(v.probe.Swap(false))
		}
		v.countRoomy()
		for _, m := range v.members {
			if m.state == lane.Dead && !m.hopeless && v.now-m.awaySince >= hopelessAfter {
				m.hopeless = true
				v.publishMembers()
			}
			if m.up() && m.ping != nil && v.isBystander(m) && v.now-m.ping.sentAt >= deadAfter {
				v.setState(m, lane.Away)
			}
			if m.state != lane.Away {
				continue
			}
			heardAt := m.awaySince
			if s := v.byMAC[m.MAC]; s != nil {
				heardAt = s.heardAt
			}
			if v.now-heardAt >= deadAfter+m.liveness.extraTime(v.now) || v.now-m.awaySince >= deafAfter {
				v.setState(m, lane.Dead)
			}
		}
	}
}

func (v *Volume) countRoomy() {
	var roomy int32
	for _, m := range v.members {
		if m.takes() && m.load() <= roomyLoad && !m.server.info.AtQuota {
			roomy++
		}
	}
	v.Shared.Roomy.Store(roomy)
}

// refresh pings every member now, and waits a little for the answers.
func (v *Volume) refresh() {
	from := v.now
	v.round++
	v.awaitUntil(from+2*roundInterval, func() bool { return v.pingedSince(from) })
}

func (v *Volume) pingedSince(from time.Duration) bool {
	return !slices.ContainsFunc(v.members, func(m *member) bool { return m.up() && m.renewedAt < from })
}
