// Package serve is a server's logic: connections, volumes, columns and pages.
// It reads no clock and does no I/O, so that it also runs under simulation.
package serve

import (
	"encoding/binary"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/dedup"
	"github.com/memx/memx/internal/server/table"
)

// slabsPerTrim keeps a round of releasing memory well under the time after
// which clients give a server up.
const slabsPerTrim = 16

// Config says how to run an Engine.
type Config struct {
	Network       wire.Network
	Send          func(frames [][]byte)
	Keys          *wire.Keyring
	Kernel        table.Kernel
	Name, Zone    string
	CapacityBytes int64 // at first, and at most
	QuotaBytes    int64 // for each volume; 0 is none
	ClientTTL     time.Duration
	StateDir      StateDir // may be nil
	// Seed starts the generator of nonces and IDs. It must be secret and new.
	Seed   [32]byte
	Logger *slog.Logger
}

// Engine answers requests. It is not safe for concurrent use.
type Engine struct {
	// Busy asks clients to send less. The caller sets it while it is behind.
	Busy bool

	config      Config
	name        message.Text
	random      *rand.ChaCha8
	incarnation uint64
	outbox      *wire.Outbox
	shared      *table.Shared
	store       *dedup.Store
	records     *table.Records

	connections  [table.MaxConnections]*connection
	handshakes   map[handshake]*connection
	volumes      map[uint64]*volume
	destroyed    []*volume // their columns are still being freed
	volumeNumber uint32
	columns      int64
	logicalPages int64
	counters     message.Counters
	pool         poolState

	capacity    Capacity
	leewayPages int64 // what the store may hold until it is back within a lowered capacity
	shed        shedState
	compaction  compaction
	removals    removalState
	watch       watchState
	save        saveState

	now        time.Duration
	announceAt time.Duration
	announced  message.Announce
	noticeAt   time.Duration
	request    wire.Message
	draft      wire.Draft // the reply to the frame being handled
}

// newEngine returns what New and TakeOver start from.
func newEngine(config Config) *Engine {
	return &Engine{
		config:     config,
		name:       message.NewText(config.Name),
		random:     rand.NewChaCha8(config.Seed),
		outbox:     wire.NewOutbox(config.Network, config.Send),
		shared:     config.Kernel.Shared(),
		handshakes: map[handshake]*connection{},
		volumes:    map[uint64]*volume{},
		save:       saveState{files: map[uint64]*savedFile{}},
	}
}

// New returns an engine that holds nothing.
func New(config Config) *Engine {
	e := newEngine(config)
	e.store = dedup.NewStore(config.Kernel, config.CapacityBytes/wire.PageBytes)
	e.records = table.NewRecords(config.Kernel)
	e.incarnation, e.capacity.Bytes, e.shed.keep = e.newID(), config.CapacityBytes, message.Lots
	e.shared.PayloadKey = *config.Keys.PayloadKey()
	return e
}

// Close frees all memory. The kernel must have stopped answering.
func (e *Engine) Close() {
	e.store.Close()
	e.records.Close()
}

func (e *Engine) newID() uint64 { return max(e.random.Uint64(), 1) }

// Receive handles a frame. Its replies leave at the next Tick, or sooner.
func (e *Engine) Receive(now time.Duration, frame []byte) {
	e.now, e.draft = now, 0
	if e.save.stop.mode != serving {
		return
	}
	m := &e.request
	err := m.Parse(frame)
	for more := err == nil; more; more, err = m.Next() {
		if m.Flags&wire.FlagReply != 0 {
			e.overhear(m)
			return
		}
		if !e.dispatch(m) {
			e.counters.Unauthenticated++
			return
		}
	}
	if err != nil {
		e.counters.Malformed++
	}
}

// dispatch handles one message, and reports whether it was authentic.
func (e *Engine) dispatch(m *wire.Message) bool {
	if m.Connection == 0 {
		if !e.config.Keys.Discovery().Verify(m) {
			return false
		}
		e.greet(m)
		return true
	}
	c := e.connections[m.Connection%table.MaxConnections]
	if c == nil || c.id != m.Connection || !c.signer.Verify(m) {
		return false
	}
	if e.heldBack(c, m) {
		return true
	}
	switch m.Op {
	case wire.OpRead, wire.OpWrite, wire.OpUndo:
		e.transfer(c, m)
	case wire.OpProbe:
		e.answerProbe(c, m)
	default:
		e.control(c, m)
	}
	return true
}

// reply adds a message to the frame that answers the current one.
func (e *Engine) reply(signer *wire.Signer, h *wire.Header, payload []byte) {
	h.Flags |= wire.FlagUser
	h.Load = e.load()
	if e.Busy {
		h.Flags |= wire.FlagBusy
	}
	if e.shared.Pad.Load() != 0 {
		h.Flags |= wire.FlagPad
	}
	if e.outbox.Room(e.draft) < wire.HeaderBytes+len(payload) {
		e.draft = e.outbox.Start(e.request.Source())
	}
	e.outbox.Append(e.draft, signer, h, payload)
}

// Tick sends the replies, does what is due, and returns when it is next needed.
func (e *Engine) Tick(now time.Duration) time.Duration {
	e.now = now
	e.outbox.Flush()
	if e.save.stop.mode != serving {
		return e.tendFiles()
	}
	deadline := min(e.compact(), e.tendPool(), e.tendFiles())
	e.reviewShare()
	if e.freeDestroyed(); len(e.destroyed) > 0 {
		deadline = now
	}
	if now >= e.announceAt {
		e.announceAt = now + message.AnnounceInterval
		e.purge()
		e.giveNotice()
		e.reviewRemovals()
		e.reviewHealth()
		e.noteDetached()
		e.store.Trim(slabsPerTrim)
		if !e.takeSomeEvents(eventsPerTurn) { // one that waits can name a freed column
			e.records.Trim()
		}
		e.countColumns(0)
		e.announced = e.Describe()
		h := wire.Header{Op: wire.OpAnnounce, Flags: wire.FlagReply | wire.FlagUser, Load: e.load()}
		e.outbox.Append(e.outbox.Start(wire.Broadcast()), e.config.Keys.Discovery(), &h, message.Append(nil, e.announced))
		e.outbox.Flush()
	}
	e.shared.Load.Store(uint32(e.load()))
	return min(deadline, e.announceAt)
}

// Announced returns the last announcement, which is at most a second old.
func (e *Engine) Announced() *message.Announce { return &e.announced }

// Describe returns what the server announces. Behind a backlog of the kernel's writes, its figures lag.
func (e *Engine) Describe() message.Announce {
	e.takeSomeEvents(eventsPerTurn)
	counters := e.config.Kernel.Counters()
	counters.ReadsUser, counters.WritesUser = e.counters.ReadsUser, e.counters.WritesUser
	counters.Malformed += e.counters.Malformed
	counters.Unauthenticated += e.counters.Unauthenticated
	info := e.describeMemory()
	info.Incarnation, info.Features, info.Counters = e.incarnation, message.Features, counters
	info.MTU, info.Datapath = uint16(e.config.Network.MTU()), e.config.Kernel.Datapath()
	info.Name, info.Zone = e.name, message.NewText(e.config.Zone)
	return info
}

func (e *Engine) newNonce() wire.Nonce {
	var nonce wire.Nonce
	binary.LittleEndian.PutUint64(nonce[:], e.random.Uint64())
	binary.LittleEndian.PutUint64(nonce[8:], e.random.Uint64())
	return nonce
}
