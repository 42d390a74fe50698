// Package steward is a client's control plane: it finds servers, attaches a
// volume, keeps its map on the holders, watches for failures, and places,
// rebuilds and deletes groups. It reads no clock and does no I/O, so that it also
// runs under simulation.
package steward

import (
	"encoding/binary"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/memx/memx/internal/protocol/wire"
)

// Config says how to run a Steward.
type Config struct {
	Network wire.Network
	// Place names the network in messages, such as `on "eth0"`.
	Place string
	Send  func(frames [][]byte)
	Port  uint32
	Keys  *wire.Keyring
	// Seed starts the generator of nonces and IDs. It must be secret and new.
	Seed   [32]byte
	Logger *slog.Logger
	// Wake has somebody call Step soon. It may be called from any goroutine.
	Wake func()
}

// Steward talks to the servers of one segment. Go may be called at any time; of
// the other methods one runs at a time, always on the same goroutine. Those that
// wait must be called from a function passed to Go.
type Steward struct {
	scheduler
	config   Config
	log      *slog.Logger
	random   *rand.Rand
	outbox   *wire.Outbox
	endpoint *wire.Endpoint
	versions atomic.Uint64

	servers   []*server // in the order in which they were first heard
	byMAC     map[wire.MAC]*server
	strangers []wire.MAC       // they announce themselves under another key
	probes    map[uint64]probe // by version
	message   wire.Message
	volume    *Volume
	shunned   []wire.MAC
	diskBusy  bool

	inboxLock sync.Mutex
	inbox     []func()
}

// New returns a Steward that knows no server yet.
func New(config Config) *Steward {
	c := &Steward{
		config: config, log: config.Logger, random: rand.New(rand.NewChaCha8(config.Seed)),
		outbox: wire.NewOutbox(config.Network, config.Send), byMAC: map[wire.MAC]*server{},
	}
	c.endpoint = wire.NewEndpoint(c.outbox, config.Port, 0)
	return c
}

func (c *Steward) newNonce() (nonce wire.Nonce) {
	binary.LittleEndian.PutUint64(nonce[:], c.random.Uint64())
	binary.LittleEndian.PutUint64(nonce[8:], c.random.Uint64())
	return nonce
}

func (c *Steward) newID() uint64 { return max(c.random.Uint64(), 1) }

// Go runs body as a task.
func (c *Steward) Go(body func()) { c.post(func() { c.spawn(body) }) }

// post has the next Step call do, which must not wait.
func (c *Steward) post(do func()) {
	c.inboxLock.Lock()
	c.inbox = append(c.inbox, do)
	c.inboxLock.Unlock()
	c.config.Wake()
}

// Receive takes a frame from the link. Step must follow.
func (c *Steward) Receive(now time.Duration, frame []byte) {
	c.now = now
	if m := &c.message; m.Parse(frame) == nil && m.Op == wire.OpAnnounce {
		c.hear(m)
		return
	}
	c.endpoint.Receive(now, frame)
}

// Step does all that can be done now, and returns when it is next needed.
func (c *Steward) Step(now time.Duration) time.Duration {
	c.now = now
	c.inboxLock.Lock()
	inbox := c.inbox
	c.inbox = nil
	c.inboxLock.Unlock()
	for _, do := range inbox {
		do()
	}
	c.endpoint.Expire(now)
	deadline := c.run()
	return min(deadline, c.endpoint.Transmit(now))
}

// Stop ends every task. Nothing more is sent.
func (c *Steward) Stop() { c.stopAll(nil) }
