package serve

import (
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/table"
)

// handshake identifies a Connect, so that a repeated one finds the same connection.
type handshake struct {
	client wire.MAC
	nonce  wire.Nonce
}

// outcome is the latest control request in a context.
type outcome struct {
	version uint64
	status  wire.Status
}

type connection struct {
	id        uint32
	handshake handshake
	nonce     wire.Nonce
	signer    *wire.Signer
	usedAt    time.Duration
	outcomes  [wire.Contexts]outcome

	volume *volume // set while the connection is that volume's writer
	fenced bool
	queues []table.Record
}

// refusal is the status for a connection that is not a writer.
func (c *connection) refusal() wire.Status {
	if c.fenced {
		return wire.StatusFenced
	}
	return wire.StatusNoVolume
}

// greet answers the requests that need no connection.
func (e *Engine) greet(m *wire.Message) {
	if m.Op == wire.OpDetached {
		e.takeNotice(m.Payload)
		e.answerNotice(m.Source(), m.Payload)
		return
	}
	if m.Op == wire.OpGone {
		e.takeRemoved(m.Payload)
		return
	}
	h, signer := m.Reply(), e.config.Keys.Discovery()
	if m.Op == wire.OpAnnounce {
		e.reply(signer, &h, message.Append(nil, e.Describe()))
		return
	}
	connect, _, ok := message.Cut[message.Connect](m.Payload)
	if m.Op != wire.OpConnect || !ok {
		e.counters.Malformed++
		return
	}
	c := e.connect(handshake{m.Source(), connect.Nonce})
	if c == nil {
		h.Status = wire.StatusFull
		e.reply(signer, &h, nil)
		return
	}
	e.reply(signer, &h, message.Append(nil, message.Accept{Nonce: c.nonce, Connection: c.id, Server: e.Describe()}))
	e.outbox.Pad(e.draft, int(connect.PadTo))
}

// connect finds or makes a connection. It makes room by dropping the one that
// has been unused for longest, but never a writer.
func (e *Engine) connect(key handshake) *connection {
	if c := e.handshakes[key]; c != nil {
		return c
	}
	index := -1
	for i, c := range &e.connections {
		if c == nil {
			index = i
			break
		}
		if c.volume == nil && (index < 0 || c.usedAt < e.connections[index].usedAt) {
			index = i
		}
	}
	if index < 0 {
		return nil
	}
	if old := e.connections[index]; old != nil {
		e.disconnect(old)
	}
	c := &connection{handshake: key, nonce: e.newNonce(), usedAt: e.now}
	c.id = max(uint32(e.random.Uint64())/table.MaxConnections, 1)*table.MaxConnections + uint32(index)
	c.signer = e.config.Keys.Connection(key.nonce, c.nonce)
	e.connections[index], e.handshakes[key] = c, c
	entry := e.entry(c)
	entry.Floor.Store(0)
	entry.TagKey = c.signer.TagKey()
	entry.ID.Store(c.id)
	return c
}

func (e *Engine) entry(c *connection) *table.Connection {
	return &e.shared.Connections[c.id%table.MaxConnections]
}

func (e *Engine) disconnect(c *connection) {
	e.entry(c).ID.Store(0)
	e.connections[c.id%table.MaxConnections] = nil
	delete(e.handshakes, c.handshake)
}

// bind makes a connection a volume's writer, with queues from newQueues.
func (e *Engine) bind(c *connection, v *volume, queues []table.Record) {
	entry := e.entry(c)
	entry.Queues = [wire.MaxQueues]table.Record{}
	for i, record := range queues {
		queue := e.records.Queue(record)
		queue.Lock.Lock()
		queue.Kind, queue.Connection = table.KindQueue, c.id
		queue.Lock.Unlock()
		entry.Queues[i] = record
	}
	c.volume, c.queues, v.writer = v, queues, c
	entry.Volume.Store(v.number)
}

// rebind has a writer go on over a new connection. No write of the old one takes effect
// from now on. The contexts stay, so a write that is sent again is still carried out once.
func (e *Engine) rebind(c *connection, v *volume) {
	old := v.writer
	if old == nil {
		e.bind(c, v, v.save.queues)
		v.save.queues = nil
		return
	}
	e.entry(old).Volume.Store(0)
	e.bind(c, v, old.queues)
	e.disconnect(old)
}

// answerProbe shows a writer that the server is alive. The kernel paths do the same.
func (e *Engine) answerProbe(c *connection, m *wire.Message) {
	if c.volume == nil {
		return
	}
	h := m.Reply()
	e.reply(c.signer, &h, nil)
	e.outbox.Pad(e.draft, m.FrameBytes())
}

func (e *Engine) newQueues(count int) ([]table.Record, bool) {
	var queues []table.Record
	for range count {
		record, ok := e.records.Allocate(true)
		if !ok {
			for _, record := range queues {
				e.records.Free(record)
			}
			return nil, false
		}
		queues = append(queues, record)
	}
	return queues, true
}

// fence ends a volume's writer for good. Once it returns, no write of that
// connection takes effect. The rows that it may have left half written are
// noted for the next writer.
func (e *Engine) fence(v *volume) {
	queues := v.queues()
	if c := v.writer; c != nil {
		e.entry(c).Volume.Store(0)
		c.volume, c.queues, c.fenced = nil, nil, true
	}
	v.writer, v.save.queues = nil, nil
	for _, record := range queues {
		queue := e.records.Queue(record)
		queue.Lock.Lock()
		queue.Kind = table.KindFree
		queue.Lock.Unlock()
		noteTorn(v.torn, queue)
		for i := range queue.Contexts {
			e.store.Release(queue.Contexts[i].Slot)
		}
		e.records.Free(record)
	}
}

// noteTorn adds the rows of a queue's unsettled writes. The kernel must have stopped using it.
func noteTorn(torn map[message.Position]struct{}, queue *table.Queue) {
	for i := range queue.Contexts {
		if context := &queue.Contexts[i]; context.State == table.StateCommitted || context.State == table.StateUndone {
			torn[message.Position{Group: context.Group, Row: uint16(context.Row)}] = struct{}{}
		}
	}
}

// settle ends the reads and writes below a version: it lets go of the pages that
// they replaced, and no copy of them is answered any more.
func (e *Engine) settle(c *connection, floor uint64) {
	entry := e.entry(c)
	entry.Floor.Store(max(floor, entry.Floor.Load()))
	for _, record := range c.queues {
		queue := e.records.Queue(record)
		queue.Lock.Lock()
		for i := range queue.Contexts {
			if context := &queue.Contexts[i]; context.Version < floor && context.State != table.StateIdle {
				e.store.Release(context.Slot)
				*context = table.Context{Version: context.Version}
			}
		}
		queue.Lock.Unlock()
	}
}
