package steward

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	maxServers   = volmap.MaxMembers
	maxStrangers = 64

	// Solicitations are repeated, since any of them or their answers may be lost.
	solicitations   = 6
	solicitInterval = 25 * time.Millisecond
	// searchTime covers two unasked announcements, which is how a wrong key shows.
	searchTime = 2*message.AnnounceInterval + 200*time.Millisecond

	// connectAttempt is how long a handshake waits for an answer, and then for one to a larger frame.
	connectAttempt = 200 * time.Millisecond
	connectRetry   = 20 * time.Millisecond
	// A server that has not announced itself for this long is left alone until it does.
	forgetAfter = 10 * message.AnnounceInterval
)

// server is an address that has announced itself.
type server struct {
	mac     wire.MAC
	info    message.Announce // from the handshake or a ping, and so never a replay
	mtu     int
	heardAt time.Duration
	greeter *wire.Peer
	// clientNonce finds the same connection for as long as the server has it.
	clientNonce wire.Nonce
	doubted     bool // the session should be checked
	quiet       bool // a request is overdue
	shunned     bool // it is on the client's own host, which swaps
	shifted     bool // it has announced another share than the one in info

	// These are set while there is a session.
	session *wire.Session
	peer    *wire.Peer
	nonce   wire.Nonce
}

func (s *server) String() string { return s.info.Name.String() }

// has reports whether the server has a feature of the protocol.
func (s *server) has(feature uint64) bool { return s.info.Features&feature != 0 }

// hear takes in an announcement. It could be a replay, so it only ever leads to a handshake.
func (c *Steward) hear(m *wire.Message) {
	if !c.config.Keys.Discovery().Verify(m) {
		if len(c.strangers) < maxStrangers && m.Flags&wire.FlagReply != 0 && !slices.Contains(c.strangers, m.Source()) {
			c.strangers = append(c.strangers, m.Source())
		}
		return
	}
	info, _, ok := message.Cut[message.Announce](m.Payload)
	if !ok || m.Flags&wire.FlagReply == 0 {
		return
	}
	c.noteProbe(m)
	s := c.byMAC[m.Source()]
	if s == nil {
		if len(c.servers) == maxServers {
			return
		}
		s = &server{mac: m.Source(), clientNonce: c.newNonce(), shunned: slices.Contains(c.shunned, m.Source())}
		s.greeter = c.endpoint.AddPeer(wire.Session{Remote: s.mac, Signer: c.config.Keys.Discovery(), MTU: wire.MinMTU})
		c.byMAC[s.mac], c.servers = s, append(c.servers, s)
		c.spawn(func() { c.keepSession(s) })
	}
	s.heardAt, s.mtu = c.now, min(max(int(info.MTU), wire.MinMTU), c.config.Network.MTU())
	if info.Incarnation != s.info.Incarnation {
		s.doubted = true
	}
	s.shifted = info.Share() != s.info.Share()
}

// keepSession gets a session, and gets another when the server has forgotten it.
func (c *Steward) keepSession(s *server) {
	for failed := false; ; {
		c.await(func() bool { return (s.session == nil || s.doubted) && c.now-s.heardAt < forgetAfter })
		sizes, nonce := []int{s.mtu}, s.clientNonce
		if s.session != nil {
			sizes = []int{wire.MinMTU}
		} else if failed {
			sizes = slices.Compact([]int{s.mtu, min(s.mtu, 1500), wire.MinMTU})
		}
		accept, mtu := c.handshake(s, sizes)
		switch failed = mtu == 0 && s.clientNonce == nonce; {
		case failed || s.clientNonce != nonce:
		case s.session == nil:
			c.startSession(s, &accept, mtu)
		case accept.Nonce != s.nonce:
			c.endSession(s)
		default:
			c.awaitUntil(c.now+doubtAfter, func() bool { return s.session == nil })
			s.doubted = false
		}
	}
}

// handshake returns the largest frame size that is answered, or 0. It is padded both
// ways, which finds a switch that drops jumbo frames. The sizes, largest first, are
// tried at the same time, so that a server that stalls is not taken for such a switch.
func (c *Steward) handshake(s *server, sizes []int) (accept message.Accept, mtu int) {
	nonce, over := s.clientNonce, false
	for _, size := range sizes {
		c.spawn(func() {
			r := newRequest(wire.OpConnect, message.Connect{Nonce: nonce, PadTo: uint16(size)})
			if r.PadTo = size; s.session == nil {
				r.MaxInterval = connectRetry
			}
			if reply, err := decode[message.Accept](c.exchange(s, s.greeter, r, func() bool { return over })); err == nil && size > mtu {
				accept, mtu = reply, size
			}
		})
	}
	if c.awaitUntil(c.now+connectAttempt, func() bool { return mtu != 0 || s.clientNonce != nonce }) {
		c.awaitUntil(c.now+connectAttempt, func() bool { return mtu == sizes[0] || s.clientNonce != nonce })
	}
	over = true
	return accept, mtu
}

func (c *Steward) startSession(s *server, accept *message.Accept, mtu int) {
	s.info, s.nonce, s.doubted = accept.Server, accept.Nonce, false
	s.session = &wire.Session{
		Remote: s.mac, Connection: accept.Connection, Signer: c.config.Keys.Connection(s.clientNonce, accept.Nonce), MTU: mtu,
	}
	s.peer = c.endpoint.AddPeer(*s.session)
	if mtu < s.mtu {
		c.log.Warn("large frames did not reach a server: check the switch's MTU", "server", s, "tried", s.mtu, "using", mtu)
	}
}

func (c *Steward) endSession(s *server) {
	if s.peer != nil {
		c.endpoint.RemovePeer(s.peer)
	}
	s.session, s.peer = nil, nil
}

// reconnect replaces every session. A server never lets a connection open a volume twice.
func (c *Steward) reconnect() {
	for _, s := range c.servers {
		c.replaceSession(s)
	}
}

// replaceSession has keepSession get a connection that the server has not given out before.
func (c *Steward) replaceSession(s *server) {
	s.clientNonce = c.newNonce()
	c.endSession(s)
}

func (c *Steward) connected() []*server {
	return slices.DeleteFunc(slices.Clone(c.servers), func(s *server) bool { return s.session == nil })
}

func (c *Steward) solicit(to wire.MAC) (version uint64) {
	h := wire.Header{Op: wire.OpAnnounce, Port: c.config.Port, Version: c.versions.Add(1)}
	c.outbox.Append(c.outbox.Start(to), c.config.Keys.Discovery(), &h, nil)
	return h.Version
}

// discover asks the servers to announce themselves, and connects to those that do.
func (c *Steward) discover() {
	for range solicitations {
		c.solicit(wire.Broadcast())
		c.sleep(solicitInterval)
	}
	c.awaitUntil(c.now+patience, func() bool { return len(c.connected()) == len(c.servers) })
}

// ErrTooFewServers is in the error of an attach that more servers would have let succeed.
var ErrTooFewServers = errors.New("too few servers answer")

type tooFewError struct{ error }

func (tooFewError) Is(target error) bool { return target == ErrTooFewServers }

func tooFew(format string, args ...any) error { return tooFewError{fmt.Errorf(format, args...)} }

// findServers returns once it knows some servers, or says why there are none.
func (c *Steward) findServers() error {
	deadline := c.now + searchTime
	for c.discover(); len(c.connected()) == 0; c.discover() {
		switch {
		case c.now < deadline:
		case len(c.servers) > 0:
			return tooFew("servers announce themselves %s but do not answer: check that the network carries this host's frames to them", c.config.Place)
		case len(c.strangers) > 0:
			return fmt.Errorf("the servers %s use a different key: copy their key file to this host", c.config.Place)
		default:
			return tooFew("no servers found %s: start `memx server` on another host of this Ethernet segment, or see `memx doctor`", c.config.Place)
		}
	}
	return nil
}
