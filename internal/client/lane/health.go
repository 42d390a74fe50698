package lane

import (
	"time"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// probeAfter is the silence after which the control plane is asked to check on a server.
const probeAfter = 10 * time.Millisecond

// syncMembers keeps one peer for each member's session.
func (l *Lane) syncMembers() {
	members := l.shared.Members.Load()
	if members == l.members {
		return
	}
	l.members, l.changed = members, true
	for len(l.peers) < len(*members) {
		l.peers, l.sessions = append(l.peers, nil), append(l.sessions, nil)
	}
	for i, member := range *members {
		if member.Session == l.sessions[i] {
			continue
		}
		if l.peers[i] != nil {
			l.endpoint.RemovePeer(l.peers[i])
		}
		if l.peers[i], l.sessions[i] = nil, member.Session; member.Session != nil {
			l.peers[i] = l.endpoint.AddPeer(*member.Session)
		}
	}
}

func (l *Lane) state(member uint16) MemberState {
	if int(member) >= len(*l.members) {
		return Away // newer than the lane's view
	}
	return (*l.members)[member].State
}

// health sorts the columns of a row by what can be expected of them.
type health struct {
	usable   erasure.Set // it has the row, and the server answers
	away     erasure.Set // it has the row, and the server may soon be back
	dead     erasure.Set // it has the row, and the server has been away for long
	hopeless erasure.Set // the part of dead that is not expected back
	gone     erasure.Set // stale in every row, or lost with its server
	stale    erasure.Set // the part of gone that the map records

	missed   erasure.Set // it is lagging, and lacks the row
	returned erasure.Set // the part of missed whose server answers
	kept     erasure.Set // the part of missed whose cell the lane has

	spilled bool // it has no columns
}

func (l *Lane) health(group volmap.Group, at message.Position) (h health) {
	h.spilled = group.Spilled()
	if h.spilled {
		return h
	}
	var lag volmap.Lag
	stale := group.Stale()
	if stale != 0 {
		lag = l.shared.Map.Lag(at)
	}
	h.stale = stale &^ lag.Columns
	for c := range group {
		member, only := group.Column(c).Member(), erasure.Only(c)
		state := l.state(member)
		if state == Up && lag.Uncreated.Has(c) {
			state = Away
		}
		switch {
		case h.stale.Has(c) || state == Lost:
			h.gone |= only
		case lag.Missed.Has(c):
			h.missed |= only
			if state == Up {
				h.returned |= only
			}
			if l.kept.find(at, c) != nil {
				h.kept |= only
			}
		case state == Up:
			h.usable |= only
		case state == Away:
			h.away |= only
		default:
			h.dead |= only
			if (*l.members)[member].Hopeless {
				h.hopeless |= only
			}
		}
	}
	return h
}

func (l *Lane) healthOf(s *span) health { return l.health(s.group, s.at) }

// available reports whether enough servers are in reach to hold the row.
func (l *Lane) available(h health) bool { return (h.usable|h.returned).Len() >= l.code.K || h.spilled }

// readable reports whether enough cells are in reach to compute the whole row.
func (l *Lane) readable(h health) bool { return (h.usable|h.kept).Len() >= l.code.K || h.spilled }

// ruined reports whether the group can never be available again.
func (l *Lane) ruined(h health) bool { return h.gone.Len() > l.code.M }

// stalled reports whether work on the row has to wait for a server to return.
func (l *Lane) stalled(h health) bool {
	return !l.ruined(h) && (!l.available(h) || !l.readable(h) && h.away|h.dead != 0)
}

// markStale takes columns of an op's group out of use.
func (l *Lane) markStale(o *op, columns erasure.Set) {
	l.barrier = l.shared.Map.MarkStale(o.at.Group, columns)
	l.dropKept(o.at.Group)
	l.noteDamage()
}

// noteDamage follows a change to the set of a group's stale columns.
func (l *Lane) noteDamage() {
	l.shared.StaleMarks.Add(1)
	l.shared.Supervisor.Recorded()
	l.changed = true
}

func (l *Lane) noteSilence(peer *wire.Peer) {
	if l.now-peer.HeardAt() >= probeAfter && l.now-l.probedAt >= probeAfter {
		l.probedAt = l.now
		l.shared.Supervisor.Probe()
	}
}
