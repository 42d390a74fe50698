package steward

import (
	"slices"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// member is an entry of the map's table of servers, and what is known of it now.
type member struct {
	volmap.Member
	index   uint16
	state   lane.MemberState
	server  *server       // set once it has joined
	session *wire.Session // the one that it joined over

	name         message.Text // its server's, if this writer has heard from it
	generation   uint64       // the least that its server must have
	usedAtAttach bool         // it held columns or the map

	awaySince time.Duration
	renewedAt time.Duration // when the last ping that it answered was sent
	ping      *request      // the one that it has not answered yet
	liveness  liveness
	hopeless  bool
	roundTrip time.Duration // of its pings, smoothed

	quotaBytes    int64         // 0 if its server has none, or is too old to say
	refusesUntil  time.Duration // it has just had no room
	stranded      bool          // it wants columns gone that have nowhere to go
	vacated       bool          // it is draining or shunned, and has no column left
	failedToLeave bool          // that has been logged

	replica replica
	torn    map[uint32]message.RowSet
	mending bool
	returns int // how often it has come up
}

func (m *member) up() bool { return m.state == lane.Up }

// shedding reports whether the member wants any column gone.
func (m *member) shedding() bool { return m.up() && (m.leaving() || m.server.info.Keep < message.Lots) }

// joined reports whether the member's session is still its server's.
func (m *member) joined() bool { return m.session != nil && m.session == m.server.session }

// outdated reports whether the member has joined with a release that lacks message.FeatureRejoin.
// One that has not joined has been sent no write, and so needs nothing of that feature.
func (m *member) outdated() bool { return m.server != nil && !m.server.has(message.FeatureRejoin) }

func (m *member) String() string {
	if m.server != nil {
		return m.server.String()
	}
	return m.MAC.String()
}

func (v *Volume) addMember(record volmap.Member) *member {
	m := &member{Member: record, index: uint16(len(v.members)), awaySince: v.now}
	if record.Tenancy != 0 {
		m.state = lane.Away
	}
	v.members = append(v.members, m)
	return m
}

// memberAt returns the member that has joined over a server's session, or nil.
func (v *Volume) memberAt(s *server) *member {
	for _, m := range v.members {
		if m.server == s && m.joined() {
			return m
		}
	}
	return nil
}

// memberOf returns the member that has a tenancy, or nil.
func (v *Volume) memberOf(tenancy uint64) *member {
	for _, m := range v.members {
		if m.Tenancy == tenancy && tenancy != 0 {
			return m
		}
	}
	return nil
}

func (v *Volume) publishMembers() {
	view := make([]lane.Member, len(v.members))
	// The rows that a column has missed are safe only on holders that keep the annex.
	annexed := !slices.ContainsFunc(v.members, func(m *member) bool { return v.holds(m) && m.state != lane.Lost && m.outdated() })
	for i, m := range v.members {
		view[i] = lane.Member{Session: m.session, State: m.state, Hopeless: m.hopeless, Rejoins: !m.outdated(), MayLag: annexed && !m.outdated()}
	}
	v.Shared.Members.Store(&view)
	v.changes++
	v.notifyLanes()
}

func (v *Volume) setState(m *member, state lane.MemberState) {
	if m.state == state {
		return
	}
	var warning string
	switch state {
	case lane.Up:
		if m.returns++; m.returns > 1 {
			v.log.Info("a server is back", "server", m)
		}
	case lane.Away:
		m.awaySince, warning = v.now, "a server has stopped answering"
	case lane.Dead:
		warning = "a server is given up for dead"
	case lane.Lost:
		m.session, warning = nil, "a server has lost its part of the volume"
	}
	if warning != "" && !m.vacated {
		v.log.Warn(warning, "server", m)
	} else if warning != "" && m.up() {
		v.log.Info("a server that holds nothing has stopped", "server", m)
	}
	m.state, m.hopeless = state, false
	v.publishMembers()
}

// send is call for a member's part in the volume.
func (v *Volume) send(m *member, r *request) ([]byte, error) {
	if !m.joined() || v.failure != nil {
		return nil, errNoAnswer
	}
	giveUp := r.giveUp
	r.giveUp = func() bool { return v.failure != nil || giveUp != nil && giveUp() }
	body, err := v.call(m.server, r)
	if refused(err, wire.StatusFenced) {
		v.fail(lane.ErrFenced)
	}
	return body, err
}

// sendIfUp is send for work that does not wait for a member that is away.
func (v *Volume) sendIfUp(m *member, r *request) ([]byte, error) {
	r.giveUp = func() bool { return !m.up() }
	return v.send(m, r)
}

// enrol returns the member for a server's tenancy, and adds it to the map if it is new.
func (v *Volume) enrol(s *server, tenancy uint64) *member {
	record := volmap.Member{Tenancy: tenancy, MAC: s.mac}
	found := v.memberOf(tenancy)
	if found != nil && found.MAC != s.mac {
		v.changeAddress(found, s.mac)
	}
	// A server has one tenancy at a time, so any other that it had is lost. Servers that
	// restart may get each other's addresses, so one of another name is another server.
	for _, m := range v.members {
		if m != found && m.Tenancy != 0 && m.MAC == s.mac && (m.name == message.Text{} || m.name == s.info.Name) {
			v.setState(m, lane.Lost)
		}
	}
	if found != nil {
		return found
	}
	if len(v.members) < volmap.MaxMembers {
		found = v.addMember(record)
	} else if found = v.recycleMember(record); found == nil {
		return nil
	}
	v.Shared.Map.RecordGeneration(found.index, 0) // the entry may have been another's
	v.Shared.Map.RecordMember(found.index, record)
	return found
}

// changeAddress follows a server that has restored its part under another address. The
// tenancies that it has lost go along, and a member that had the address has none now.
func (v *Volume) changeAddress(moved *member, to wire.MAC) {
	from := moved.MAC
	for _, m := range v.members {
		switch {
		case m.Tenancy == 0:
			continue
		case m == moved, m.MAC == from && from != wire.MAC{} && (m.state == lane.Lost || m.name == message.Text{}):
			m.MAC = to
		case m.MAC == to:
			m.MAC = wire.MAC{}
		default:
			continue
		}
		v.Shared.Map.RecordMember(m.index, m.Member)
	}
}

// referredMembers reports for each member whether it holds the map or a column.
func (v *Volume) referredMembers() []bool {
	referred := make([]bool, len(v.members))
	referred[0] = true
	for _, index := range slices.Concat(v.root.Holders...) {
		referred[index] = true
	}
	for _, group := range v.Shared.Map.Groups(0) {
		for c := range group {
			referred[group.Column(c).Member()] = true
		}
	}
	return referred
}

// recycleMember reuses the entry of a member that is gone and that nothing refers to.
func (v *Volume) recycleMember(record volmap.Member) *member {
	if len(v.busy) > 0 || v.rootBusy {
		return nil // a job may be about to refer to one
	}
	referred := v.referredMembers()
	for i, m := range v.members {
		if !referred[i] && !m.joined() {
			v.members[i] = &member{Member: record, index: m.index, state: lane.Away, awaySince: v.now}
			return v.members[i]
		}
	}
	return nil
}
