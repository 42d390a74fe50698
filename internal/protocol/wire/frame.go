package wire

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed means that a frame does not follow the format.
var ErrMalformed = errors.New("malformed RMAP frame")

// Message is one request or reply inside a received frame. It borrows the
// frame's memory. Nothing in it may be trusted before [Signer.Verify].
type Message struct {
	Header
	Payload []byte

	frame []byte
	start int
}

// Source returns the address that the message came from.
func (m *Message) Source() MAC { return MAC(m.frame[6:]) }

// FrameBytes returns the length of the message's frame after the Ethernet header.
func (m *Message) FrameBytes() int { return len(m.frame) - EthernetBytes }

// Parse reads the first message of an Ethernet frame.
func (m *Message) Parse(frame []byte) error {
	m.frame = frame
	return m.parseAt(EthernetBytes)
}

// Next moves to the frame's next message, and reports whether there is one.
func (m *Message) Next() (bool, error) {
	next := m.start + HeaderBytes + len(m.Payload)
	if m.start != EthernetBytes || len(m.frame)-next < HeaderBytes || m.frame[next] == 0 {
		return false, nil
	}
	err := m.parseAt(next)
	return err == nil, err
}

func (m *Message) parseAt(start int) error {
	if len(m.frame) < start+HeaderBytes || m.frame[start] != ProtocolVersion {
		return ErrMalformed
	}
	payloadBytes := m.decode((*[HeaderBytes]byte)(m.frame[start:]))
	rest := m.frame[start+HeaderBytes:]
	if payloadBytes > len(rest) || payloadBytes > PageBytes || m.Context >= Contexts {
		return ErrMalformed
	}
	m.start, m.Payload = start, rest[:payloadBytes]
	return nil
}

// outboxFrames is the size of a batch. Beyond it one more system call no
// longer shows in the cost of a frame.
const outboxFrames = 64

// Outbox builds frames in buffers of its own and hands them over in batches.
type Outbox struct {
	source    MAC
	etherType uint16
	mtu       int
	send      func(frames [][]byte)
	frames    [][]byte
	padTo     []int
	flushed   uint64 // frames sent so far; with an index, it names a frame
}

// NewOutbox returns an outbox for frames from a network's address. The send
// function must not keep the frames.
func NewOutbox(network Network, send func(frames [][]byte)) *Outbox {
	o := &Outbox{
		source: network.Addr(), etherType: network.EtherType(), mtu: network.MTU(), send: send,
		frames: make([][]byte, outboxFrames), padTo: make([]int, outboxFrames),
	}
	frameBytes := EthernetBytes + network.MTU()
	memory := make([]byte, outboxFrames*frameBytes)
	for i := range o.frames {
		o.frames[i] = memory[i*frameBytes:][:0:frameBytes]
	}
	o.frames = o.frames[:0]
	return o
}

// Draft names a frame that is being built. It lapses when the frame is sent.
type Draft uint64

// Start begins a frame.
func (o *Outbox) Start(destination MAC) Draft {
	if len(o.frames) == cap(o.frames) {
		o.Flush()
	}
	i := len(o.frames)
	o.frames = o.frames[:i+1]
	frame := append(append(o.frames[i][:0], destination[:]...), o.source[:]...)
	o.frames[i], o.padTo[i] = binary.BigEndian.AppendUint16(frame, o.etherType), 0
	return Draft(o.flushed + uint64(i) + 1)
}

// Room returns how many more bytes of messages a draft can take: none once it has lapsed.
func (o *Outbox) Room(d Draft) int {
	if uint64(d) <= o.flushed {
		return 0
	}
	frame := o.frames[o.index(d)]
	return cap(frame) - len(frame)
}

func (o *Outbox) index(d Draft) int { return int(uint64(d) - o.flushed - 1) }

// Append adds a signed message to a draft, which must have room for it.
func (o *Outbox) Append(d Draft, signer *Signer, h *Header, payload []byte) {
	i := o.index(d)
	start := len(o.frames[i])
	frame := o.frames[i][:start+HeaderBytes+len(payload)]
	header := (*[HeaderBytes]byte)(frame[start:])
	h.encode(header, len(payload))
	copy(frame[start+HeaderBytes:], payload)
	binary.LittleEndian.PutUint64(header[tagOffset:], signer.tag(frame, header, payload))
	o.frames[i] = frame
}

// Pad has a draft filled with zeros until it carries at least mtu bytes.
func (o *Outbox) Pad(d Draft, mtu int) {
	i := o.index(d)
	o.padTo[i] = min(EthernetBytes+mtu, cap(o.frames[i]))
}

// Flush sends every frame.
func (o *Outbox) Flush() {
	if len(o.frames) == 0 {
		return
	}
	for i, frame := range o.frames {
		if o.padTo[i] > len(frame) {
			o.frames[i] = frame[:o.padTo[i]]
			clear(o.frames[i][len(frame):])
		}
	}
	o.send(o.frames)
	o.flushed += uint64(len(o.frames))
	o.frames = o.frames[:0]
}
