package wire

import (
	"encoding/binary"
	"time"
)

// Network is one host's attachment to an Ethernet segment.
type Network interface {
	// Addr returns the host's address.
	Addr() MAC
	// MTU returns the most that a frame carries, from MinMTU to MaxMTU.
	MTU() int
	// EtherType returns the type of the cluster's frames.
	EtherType() uint16
	// Open returns a link that receives the frames that the filter accepts.
	Open(filter Filter) (Link, error)
}

// Filter says which RMAP frames a link receives. The zero Filter is a server's:
// it takes requests, and the announcements that other servers broadcast unasked.
type Filter struct {
	// Port selects the replies to one of a client's endpoints.
	Port uint32
	// Announcements adds those that servers broadcast unasked, to port 0.
	Announcements bool
}

// Offsets in a frame of the fields that a filter reads.
const (
	flagsOffset = EthernetBytes + 2
	portOffset  = EthernetBytes + 12
)

// Accepts reports whether a frame passes the filter.
func (f Filter) Accepts(frame []byte) bool {
	if len(frame) < portOffset+4 || Flags(frame[flagsOffset])&FlagReply == 0 {
		return f.Port == 0
	}
	port := binary.LittleEndian.Uint32(frame[portOffset:])
	return port == f.Port || port == 0 && f.Announcements
}

// Link sends and receives whole Ethernet frames, in batches and without
// promising delivery. Wake may be called at any time; of the other methods only
// one may run at a time.
type Link interface {
	// Send transmits frames. A frame that cannot be sent is lost.
	Send(frames [][]byte)
	// Receive passes at most limit waiting frames to handle, which must not
	// keep them, and returns their number. It does not block.
	Receive(limit int, handle func(frame []byte)) int
	// Wait blocks until a frame may be waiting, Wake is called, or the time
	// is up. After Close it returns net.ErrClosed.
	Wait(timeout time.Duration) error
	// Wake ends the current Wait, or else the next one.
	Wake()
	// Close releases the link.
	Close() error
}
