package steward

import (
	"slices"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// joinRetry is the pause after a server has refused to take part in the volume.
const joinRetry = time.Second

// member is an entry of the map's table of servers, and what is known of it now.
type member struct {
	volmap.Member
	index   uint16
	state   lane.MemberState
	server  *server       // set once it has joined
	session *wire.Session // the one that it joined over

	awaySince time.Duration
	renewedAt time.Duration // when the last ping that it answered was sent
	ping      *request      // the one that it has not answered yet
	misses    int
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

func (v *Volume) publishMembers() {
	view := make([]lane.Member, len(v.members))
	for i, m := range v.members {
		view[i] = lane.Member{Session: m.session, State: m.state, Hopeless: m.hopeless}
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
	m.state, m.misses, m.hopeless = state, 0, false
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

// serveAll offers the volume to every server, present and future.
func (v *Volume) serveAll() {
	for served := 0; ; served++ {
		v.await(func() bool { return served < len(v.servers) })
		s := v.servers[served]
		v.spawn(func() { v.serve(s) })
	}
}

func (v *Volume) serve(s *server) {
	for warned := false; ; {
		v.await(func() bool { return s.session != nil && v.failure == nil })
		session := s.session
		m, err := v.join(s)
		if err == nil {
			v.spawn(func() { v.replicate(m, session) })
			v.spawn(func() { v.tidy(m, session) })
			v.keepAlive(m)
			if warned = false; m.up() && v.failure == nil {
				v.setState(m, lane.Away)
			}
			continue
		}
		if refused(err, wire.StatusFenced) {
			v.fail(lane.ErrFenced)
		} else if s.session == session && v.failure == nil && !warned {
			warned = true
			v.log.Warn("a server does not take part in the volume", "server", s, "error", err)
		}
		v.awaitUntil(v.now+joinRetry, func() bool { return s.session != session })
	}
}

// join opens the volume on a server. The lanes learn of the rows that it may have
// torn before they may use it.
func (v *Volume) join(s *server) (*member, error) {
	session := s.session
	call := func(r *request) ([]byte, error) {
		r.giveUp = func() bool { return s.session != session || v.failure != nil }
		return v.call(s, r)
	}
	reply, err := call(newRequest(wire.OpOpen, v.open))
	opened, err := decode[message.Opened](reply, err)
	if err != nil {
		return nil, err
	}
	torn, err := listTorn(call)
	if err != nil {
		return nil, err
	}
	for _, group := range sortedKeys(torn) {
		if err := v.submit(lane.KindSuspect, &lane.Job{Group: group, Rows: torn[group]}); err != nil {
			return nil, err
		}
	}
	m := v.enrol(volmap.Member{Tenancy: opened.Tenancy, MAC: s.mac})
	if m == nil || s.session != session {
		return nil, errNoAnswer
	}
	m.server, m.session, m.torn, m.mending, m.replica = s, session, torn, len(torn) > 0, replica{}
	_, rest, _ := message.Cut[message.Opened](reply)
	m.quotaBytes = message.Extension[message.OpenedExtension](rest).QuotaBytes
	v.setState(m, lane.Up)
	return m, nil
}

func listTorn(call func(r *request) ([]byte, error)) (map[uint32]message.RowSet, error) {
	torn := map[uint32]message.RowSet{}
	for from := (message.Position{}); ; {
		r := groupRequest(wire.OpTorn, from.Group)
		r.Row = from.Row
		body, err := call(r)
		if err != nil || len(body) == 0 {
			return torn, err
		}
		for _, at := range message.All[message.Position](body) {
			rows := torn[at.Group]
			rows.Add(at.Row % wire.Rows)
			torn[at.Group], from = rows, message.Position{Group: at.Group, Row: at.Row + 1}
		}
	}
}

// enrol returns the member for a tenancy, and adds it to the map if it is new.
// An address has one tenancy at a time, so any other there is lost.
func (v *Volume) enrol(record volmap.Member) *member {
	var found *member
	for _, m := range v.members {
		if m.Tenancy == record.Tenancy {
			found = m
		} else if m.Tenancy != 0 && m.MAC == record.MAC {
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
	v.Shared.Map.RecordMember(found.index, record)
	return found
}

// recycleMember reuses the entry of a member that is gone and that nothing refers to.
func (v *Volume) recycleMember(record volmap.Member) *member {
	if len(v.busy) > 0 || v.rootBusy {
		return nil // a job may be about to refer to one
	}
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
	for i, m := range v.members {
		if !referred[i] && !m.joined() {
			v.members[i] = &member{Member: record, index: m.index, state: lane.Away, awaySince: v.now}
			return v.members[i]
		}
	}
	return nil
}
