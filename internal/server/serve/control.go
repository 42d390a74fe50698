package serve

import (
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// control answers a control request, and carries it out at most once.
func (e *Engine) control(c *connection, m *wire.Message) {
	last := &c.outcomes[m.Context]
	if m.Version < last.version || m.Version == 0 {
		return
	}
	h := m.Reply()
	if m.Version > last.version {
		c.usedAt = e.now
		*last = outcome{m.Version, e.change(c, m)}
	}
	var body []byte
	if h.Status = last.status; h.Status == wire.StatusOK {
		body, h.Status = e.describe(c, m)
	}
	e.reply(c.signer, &h, body)
	if m.Op == wire.OpPing {
		ping, _, _ := message.Cut[message.Ping](m.Payload)
		e.outbox.Pad(e.draft, int(ping.PadTo))
	}
}

// with decodes a request's payload for a function that returns a status.
func with[P message.Payload](m *wire.Message, do func(payload P) wire.Status) wire.Status {
	payload, _, ok := message.Cut[P](m.Payload)
	if !ok {
		return wire.StatusInvalid
	}
	return do(payload)
}

// extensionOf returns the fields that follow a request's payload.
func extensionOf[P, E message.Payload](m *wire.Message) E {
	_, rest, _ := message.Cut[P](m.Payload)
	return message.Extension[E](rest)
}

// change makes the change that a request asks for, if any.
func (e *Engine) change(c *connection, m *wire.Message) wire.Status {
	switch m.Op {
	case wire.OpList, wire.OpMapRead, wire.OpDetails, wire.OpPeers:
		return wire.StatusOK
	case wire.OpRemoved:
		e.takeRemoved(m.Payload)
		return wire.StatusOK
	case wire.OpCheck:
		return with(m, e.takeVerdict)
	case wire.OpOpen:
		extension := extensionOf[message.Open, message.OpenExtension](m)
		return with(m, func(open message.Open) wire.Status { return e.open(c, open, extension) })
	case wire.OpRemove:
		return with(m, func(remove message.Remove) wire.Status { return e.remove(c, remove) })
	case wire.OpDrain:
		if len(m.Payload) == 0 {
			return wire.StatusOK
		}
		return with(m, e.drain)
	default:
	}
	v := c.volume
	if v == nil {
		return c.refusal()
	}
	switch m.Op {
	case wire.OpPing:
		extension := extensionOf[message.Ping, message.PingExtension](m)
		return with(m, func(ping message.Ping) wire.Status { return e.ping(v, ping, extension) })
	case wire.OpClose:
		return with(m, func(request message.Close) wire.Status { return e.close(v, request) })
	case wire.OpMapWrite:
		return e.writeMap(v, m.Payload)
	case wire.OpCreate:
		return e.createColumn(v, m)
	case wire.OpDrop:
		return e.dropColumn(v, m)
	case wire.OpMend:
		for _, position := range message.All[message.Position](m.Payload) {
			delete(v.torn, position)
		}
		return wire.StatusOK
	case wire.OpColumns, wire.OpRows, wire.OpTorn:
		return wire.StatusOK
	default:
		return wire.StatusInvalid
	}
}

// describe returns the payload of the reply to a request that has succeeded.
func (e *Engine) describe(c *connection, m *wire.Message) ([]byte, wire.Status) {
	switch m.Op {
	case wire.OpList:
		return e.list(m.Payload)
	case wire.OpMapRead:
		return e.readMap(m.Payload)
	case wire.OpDrain:
		return message.Append(nil, e.Describe()), wire.StatusOK
	case wire.OpRemoved:
		return e.answerRemoved(m.Payload), wire.StatusOK
	case wire.OpDetails:
		return e.listDetails(m.Payload), wire.StatusOK
	case wire.OpPeers:
		return e.listPeers(m.Payload)
	case wire.OpCheck:
		return e.describeCheck(), wire.StatusOK
	case wire.OpClose, wire.OpRemove:
		return nil, wire.StatusOK
	default:
	}
	v := c.volume
	if v == nil {
		return nil, c.refusal()
	}
	switch m.Op {
	case wire.OpOpen:
		opened := message.Opened{Tenancy: v.tenancy, Stamp: v.stamp, PriorMillis: e.millisUntil(v.priorUntil)}
		extension := message.OpenedExtension{Generation: v.generation, QuotaBytes: e.config.QuotaBytes}
		return message.Append(message.Append(nil, opened), extension), wire.StatusOK
	case wire.OpPing:
		info := e.Describe()
		info.AtQuota = !e.withinQuota(len(v.columns) + 1)
		return message.Append(nil, info), wire.StatusOK
	case wire.OpColumns:
		return v.listColumns(m.Group), wire.StatusOK
	case wire.OpRows:
		return v.listRows(m.Group)
	case wire.OpTorn:
		return v.listTorn(message.Position{Group: m.Group, Row: m.Row}), wire.StatusOK
	default:
		return nil, wire.StatusOK
	}
}
