package wire

import (
	"encoding/binary"
	"net"
)

// Sizes and limits of the wire format.
const (
	// DefaultEtherType is the first of the IEEE's local experimental types.
	DefaultEtherType = 0x88B5
	// ProtocolVersion is the first byte of every message.
	ProtocolVersion = 1

	// PageBytes is the size of a page.
	PageBytes = 4096
	// SealBytes is the size of the checksum or authenticator stored with a page.
	SealBytes = 16
	// UnitBytes is the grain of a slice: one bit of Header.Received.
	UnitBytes = 128
	// AllUnits is the Header.Received of a whole page.
	AllUnits = ^uint32(0)
	// Rows is the number of pages in a column.
	Rows = 256

	// EthernetBytes is the size of the Ethernet header.
	EthernetBytes = 14
	// HeaderBytes is the size of a message's header, tag included.
	HeaderBytes = 64
	// MinMTU is the smallest MTU that RMAP runs on.
	MinMTU = 1280
	// MaxMTU is the most of a larger MTU that RMAP uses: two whole pages.
	MaxMTU = MaxMessages * (HeaderBytes + PageBytes)
	// MaxMessages is the number of messages that one frame may hold.
	MaxMessages = 2
	// MaxBodyBytes bounds the payload of a control message, so that it fits any path.
	MaxBodyBytes = MinMTU - HeaderBytes

	// Contexts is the number of requests that one queue may have open on a server.
	Contexts = 128
	// MaxQueues is the number of data queues that a connection may have.
	MaxQueues = 8

	tagOffset = HeaderBytes - 8
)

// MAC is an Ethernet address.
type MAC [6]byte

// Broadcast returns the address of every host on the segment.
func Broadcast() MAC { return MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff} }

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// Cell is a page followed by its seal. Servers store both and interpret neither.
type Cell [PageBytes + SealBytes]byte

// Page returns the cell's page.
func (c *Cell) Page() *[PageBytes]byte { return (*[PageBytes]byte)(c[:PageBytes]) }

// Seal returns the cell's seal.
func (c *Cell) Seal() *[SealBytes]byte { return (*[SealBytes]byte)(c[PageBytes:]) }

// Op says what a request asks for. A reply repeats it.
type Op uint8

// The operations. Read, Write and Probe are the ones that a kernel may answer.
const (
	OpAnnounce Op = 1
	OpConnect  Op = 2
	OpRead     Op = 3
	OpWrite    Op = 4
	OpUndo     Op = 5
	OpDetached Op = 6
	OpProbe    Op = 7
	OpGone     Op = 8

	OpList     Op = 16
	OpOpen     Op = 17
	OpPing     Op = 18
	OpClose    Op = 19
	OpRemove   Op = 20
	OpMapRead  Op = 21
	OpMapWrite Op = 22
	OpCreate   Op = 23
	OpDrop     Op = 24
	OpColumns  Op = 25
	OpRows     Op = 26
	OpTorn     Op = 27
	OpMend     Op = 28
	OpDrain    Op = 29
	OpRemoved  Op = 30
	OpDetails  Op = 31
	OpPeers    Op = 32
	OpCheck    Op = 33
)

// Flags modify a request or a reply. A receiver ignores bits it does not know.
type Flags uint16

// The flags.
const (
	FlagReply     Flags = 1 << iota // the message goes from a server to a client
	FlagRetry                       // a retransmission, or the reply to one
	FlagUser                        // handle in user space; in a reply, it was
	FlagZero                        // the page is all zeros, and the payload is left out
	FlagQuiet                       // reply only if this slice completes the page or fails
	FlagReturnOld                   // reply with the same slice of the page being replaced
	FlagDelta                       // XOR the page and the seal into the stored ones
	FlagCommitted                   // the write has taken effect
	FlagPad                         // pad each request frame to the size of its reply
	FlagBusy                        // the server is behind: send less
	FlagRepair                      // the write mends a row, and may use the memory that is kept in reserve
)

// Status is the outcome of a request.
type Status uint8

// The outcomes.
const (
	StatusOK         Status = iota
	StatusFull              // no room; nothing changed
	StatusNoColumn          // the server has no such column
	StatusLate              // the request is older than the column
	StatusFenced            // a newer writer has the volume
	StatusHeld              // another writer's lease or claim stands in the way
	StatusNoVolume          // the server has no such volume, or none is open
	StatusInvalid           // unknown operation, or arguments out of range
	StatusOutOfOrder        // a map update does not follow the server's copy
	StatusBusy              // no room until other writes are settled; nothing changed
	StatusDraining          // the server takes no new columns
)

// LoadFull is the Header.Load of a server that declines new data.
const LoadFull = 255

// Header starts every message.
type Header struct {
	Op         Op
	Flags      Flags
	Status     Status
	Load       uint8  // replies: how full the server is, 0 to LoadFull
	Queue      uint8  // which of the connection's data queues
	Context    uint8  // which of the queue's request slots
	Connection uint32 // chosen by the server; 0 before the handshake
	Port       uint32 // chosen by the client, to steer replies to one socket
	Version    uint64 // rises with each new request; a retransmission keeps it
	Group      uint32
	Row        uint16
	Offset     uint16 // of the slice in the page
	Length     uint16 // of the slice
	Received   uint32 // write replies: the units that have arrived
	Seal       [SealBytes]byte
}

// Units returns the bits of Header.Received that the header's slice covers, or
// 0 if it is not a valid slice of a page in a column.
func (h *Header) Units() uint32 {
	offset, length := uint(h.Offset), uint(h.Length)
	if (offset|length)%UnitBytes != 0 || offset+length > PageBytes || h.Row >= Rows {
		return 0
	}
	return uint32((uint64(1)<<(length/UnitBytes) - 1) << (offset / UnitBytes))
}

// Reply returns the header of a successful, empty reply to h.
func (h *Header) Reply() Header {
	reply := *h
	reply.Flags = FlagReply | h.Flags&FlagRetry
	reply.Status, reply.Load, reply.Received, reply.Seal = StatusOK, 0, 0, [SealBytes]byte{}
	return reply
}

func (h *Header) encode(b *[HeaderBytes]byte, payloadBytes int) {
	le := binary.LittleEndian
	b[0], b[1] = ProtocolVersion, byte(h.Op)
	le.PutUint16(b[2:], uint16(h.Flags))
	b[4], b[5], b[6], b[7] = byte(h.Status), h.Load, h.Queue, h.Context
	le.PutUint32(b[8:], h.Connection)
	le.PutUint32(b[12:], h.Port)
	le.PutUint64(b[16:], h.Version)
	le.PutUint32(b[24:], h.Group)
	le.PutUint16(b[28:], h.Row)
	le.PutUint16(b[30:], uint16(payloadBytes))
	le.PutUint16(b[32:], h.Offset)
	le.PutUint16(b[34:], h.Length)
	le.PutUint32(b[36:], h.Received)
	*(*[SealBytes]byte)(b[40:]) = h.Seal
}

func (h *Header) decode(b *[HeaderBytes]byte) (payloadBytes int) {
	le := binary.LittleEndian
	h.Op, h.Flags = Op(b[1]), Flags(le.Uint16(b[2:]))
	h.Status, h.Load, h.Queue, h.Context = Status(b[4]), b[5], b[6], b[7]
	h.Connection, h.Port = le.Uint32(b[8:]), le.Uint32(b[12:])
	h.Version, h.Group, h.Row = le.Uint64(b[16:]), le.Uint32(b[24:]), le.Uint16(b[28:])
	h.Offset, h.Length, h.Received = le.Uint16(b[32:]), le.Uint16(b[34:]), le.Uint32(b[36:])
	h.Seal = [SealBytes]byte(b[40:])
	return int(le.Uint16(b[30:]))
}

// IsZero reports whether b holds only zeros.
func IsZero(b []byte) bool {
	for ; len(b) > PageBytes; b = b[PageBytes:] {
		if [PageBytes]byte(b) != zeros {
			return false
		}
	}
	return string(b) == string(zeros[:len(b)])
}

var zeros [PageBytes]byte
