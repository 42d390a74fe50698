package steward

import (
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// joinRetry is the pause after a server has refused to take part in the volume.
const joinRetry = time.Second

// caller makes a request over the session that a server is joining over.
type caller func(r *request) ([]byte, error)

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
			v.keepAlive(m, session)
			warned = false
			if m.session == session && m.up() && v.failure == nil {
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

func (a *Attachment) openRequest(open message.Open) *request {
	r := newRequest(wire.OpOpen, open)
	r.Body = message.Append(r.Body, message.OpenExtension{KeepSaved: a.KeepSaved})
	return r
}

func decodeOpened(body []byte, err error) (message.Opened, message.OpenedExtension, error) {
	opened, rest, ok := message.Cut[message.Opened](body)
	if err == nil && !ok {
		err = errShortReply
	}
	return opened, message.Extension[message.OpenedExtension](rest), err
}

// join opens the volume on a server. The lanes learn of the rows that it may have
// torn before they may use it.
func (v *Volume) join(s *server) (*member, error) {
	session := s.session
	call := func(r *request) ([]byte, error) {
		r.giveUp = func() bool { return s.session != session || v.failure != nil }
		return v.call(s, r)
	}
	opened, extension, err := decodeOpened(call(v.attachment.openRequest(v.open)))
	if err != nil {
		return nil, err
	}
	generation := extension.Generation
	if s.has(message.FeatureRejoin) {
		generation, err = v.raiseGeneration(call, opened.Tenancy, generation)
		if err != nil {
			return nil, err
		}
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
	m := v.enrol(s, opened.Tenancy)
	if m == nil || s.session != session {
		return nil, errNoAnswer
	}
	if m.server != s && m.joined() {
		v.replaceSession(m.server) // it has restarted under another address
	}
	v.recordGeneration(m, generation)
	m.server, m.session, m.torn, m.mending, m.replica = s, session, torn, len(torn) > 0, replica{}
	m.name, m.quotaBytes = s.info.Name, extension.QuotaBytes
	m.liveness.reset()
	if m.up() {
		v.publishMembers()
	}
	v.setState(m, lane.Up)
	return m, nil
}

// A server that has saved its part of a volume removes the file before the part changes.
// Somebody could still put a copy of the file back. So a writer raises the part's
// generation before it writes to it, first on the server and then in the map: a part with
// a lower one than the map's has gone back in time.

// raiseGeneration checks a joining server's generation, and returns its next one.
func (v *Volume) raiseGeneration(call caller, tenancy, generation uint64) (uint64, error) {
	m := v.memberOf(tenancy)
	if m != nil && generation < m.generation {
		if err := v.disown(m); err != nil {
			return 0, err
		}
	}
	if v.attachment.KeepSaved {
		return generation, nil
	}
	if m == nil {
		m = v.members[0]
	}
	_, err := call(v.newPing(m, generation+1))
	return generation + 1, err
}

// disown gives up a member whose server has gone back in time. It then joins as a new one, with nothing.
func (v *Volume) disown(m *member) error {
	v.log.Error("a server has restored an old copy of its part of the volume, which is not used", "server", m)
	m.Tenancy = v.newID()
	v.setState(m, lane.Lost)
	return v.commit(v.Shared.Map.RecordMember(m.index, m.Member))
}

// recordGeneration follows a server's acceptance of one. No write is acknowledged until the holders have it.
func (v *Volume) recordGeneration(m *member, generation uint64) {
	if generation > m.generation {
		m.generation = generation
		v.Shared.Barrier.Store(v.Shared.Map.RecordGeneration(m.index, generation))
	}
}

func listTorn(call caller) (map[uint32]message.RowSet, error) {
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
