package serve

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// A server listens to the others' announcements, so that it has its volumes checked only
// when a server has come or gone. An announcement may be a replay, and decides nothing else.

const (
	maxPeers = 1024
	// A peer is silent once it has missed three announcements.
	silentAfter = 3 * message.AnnounceInterval
	// forgetPeerAfter is how long `status` can name a server that is missing.
	forgetPeerAfter = 24 * time.Hour
)

type peer struct {
	name        message.Text
	incarnation uint64
	draining    bool
	heardAt     time.Duration
	silent      bool
}

// peerTable is the other servers. It may be lost at any time, since it fills again.
type peerTable struct {
	byMAC map[wire.MAC]peer
	// changes is raised when a server comes, goes, restarts, or starts or ends a drain.
	changes uint64
}

// overhear takes in a message that is not a request.
func (e *Engine) overhear(m *wire.Message) {
	if m.Op != wire.OpAnnounce || m.Source() == e.config.Network.Addr() || !e.config.Keys.Discovery().Verify(m) {
		return
	}
	if info, _, ok := message.Cut[message.Announce](m.Payload); ok {
		e.watch.peers.hear(e.now, m.Source(), &info)
	}
}

func (t *peerTable) hear(now time.Duration, mac wire.MAC, info *message.Announce) {
	before, known := t.byMAC[mac]
	if !known && len(t.byMAC) == maxPeers {
		t.forgetOldest()
	}
	if before.silent || before.incarnation != info.Incarnation || before.draining != info.Draining {
		t.changes++
	}
	if t.byMAC == nil {
		t.byMAC = map[wire.MAC]peer{}
	}
	t.byMAC[mac] = peer{name: info.Name, incarnation: info.Incarnation, draining: info.Draining, heardAt: now}
}

func (t *peerTable) addresses() []wire.MAC {
	return slices.SortedFunc(maps.Keys(t.byMAC), func(a, b wire.MAC) int { return bytes.Compare(a[:], b[:]) })
}

func (t *peerTable) forgetOldest() {
	addresses := t.addresses()
	oldest := addresses[0]
	for _, mac := range addresses {
		if t.byMAC[mac].heardAt < t.byMAC[oldest].heardAt {
			oldest = mac
		}
	}
	delete(t.byMAC, oldest)
}

func (t *peerTable) expire(now time.Duration) {
	for mac, p := range t.byMAC {
		if now-p.heardAt >= forgetPeerAfter {
			delete(t.byMAC, mac)
		} else if !p.silent && now-p.heardAt >= silentAfter {
			p.silent = true
			t.byMAC[mac] = p
			t.changes++
		}
	}
}

func (t *peerTable) hears(mac wire.MAC) bool {
	p, known := t.byMAC[mac]
	return known && !p.silent
}

// listPeers answers wire.OpPeers with those whose address is above the one given.
func (e *Engine) listPeers(payload []byte) ([]byte, wire.Status) {
	after, _, ok := message.Cut[wire.MAC](payload)
	if !ok {
		return nil, wire.StatusInvalid
	}
	var found []message.Peer
	for _, mac := range e.watch.peers.addresses() {
		if bytes.Compare(mac[:], after[:]) > 0 {
			p := e.watch.peers.byMAC[mac]
			found = append(found, message.Peer{MAC: mac, Name: p.name, SilentMillis: uint32((e.now - p.heardAt).Milliseconds()), Draining: p.draining})
		}
	}
	body, _ := message.Fit(found)
	return body, wire.StatusOK
}
