// Package message defines the payloads of RMAP's control operations. Each is a
// packed little-endian struct; a reader ignores bytes after the ones it knows.
package message

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"time"

	"github.com/memx/memx/internal/protocol/wire"
)

const (
	// Lease is how long a server keeps a volume for a writer that has gone quiet.
	Lease = 4 * time.Second
	// AnnounceInterval is the time between a server's announcements.
	AnnounceInterval = time.Second
)

// Payload is any of the structs below, or an element of a list.
type Payload interface {
	Announce | Connect | Accept | List | Volume | Open | Opened | Ping | Close | Remove | Detached |
		Create | Drain | MapRead | MapChunk | MapWrite | Undo | Position | RowSet | uint32 |
		extension | healthPayload
}

// Append encodes a payload.
func Append[P Payload](b []byte, payload P) []byte {
	b, _ = binary.Append(b, binary.LittleEndian, payload) // every Payload has a fixed size
	return b
}

// Cut decodes a payload and returns the bytes after it.
func Cut[P Payload](b []byte) (payload P, rest []byte, ok bool) {
	n, err := binary.Decode(b, binary.LittleEndian, &payload)
	return payload, b[n:], err == nil
}

// All decodes a list of payloads.
func All[P Payload](b []byte) []P {
	var all []P
	for payload, rest, ok := Cut[P](b); ok; payload, rest, ok = Cut[P](rest) {
		all = append(all, payload)
	}
	return all
}

// Fit encodes as many payloads as one message holds, and returns their number.
func Fit[P Payload](payloads []P) (body []byte, count int) {
	var one P
	count = min(len(payloads), wire.MaxBodyBytes/binary.Size(one))
	for _, payload := range payloads[:count] {
		body = Append(body, payload)
	}
	return body, count
}

// Text is a string filled up with zero bytes.
type Text [64]byte

// NewText returns as much of s as fits.
func NewText(s string) Text {
	var t Text
	copy(t[:len(t)-1], s)
	return t
}

// String returns the text with everything but printable ASCII replaced.
func (t Text) String() string {
	text, _, _ := bytes.Cut(t[:], []byte{0})
	for i, c := range text {
		if c < ' ' || c > '~' {
			text[i] = '?'
		}
	}
	return string(text)
}

// Datapath is where a server answers reads and writes.
type Datapath uint8

// The data paths.
const (
	DatapathUser Datapath = iota
	DatapathTC
	DatapathXDP
)

func (d Datapath) String() string {
	if names := [...]string{"user", "tc", "xdp"}; int(d) < len(names) {
		return names[d]
	}
	return "unknown"
}

// Counters count a server's requests, and the frames that it dropped.
type Counters struct {
	ReadsKernel, ReadsUser     uint64
	WritesKernel, WritesUser   uint64
	Malformed, Unauthenticated uint64
}

// Announce describes a server. It is also the reply to a Ping.
type Announce struct {
	Incarnation   uint64
	Features      uint64
	CapacityBytes int64
	UsedBytes     int64
	LogicalBytes  int64
	IndexBytes    int64
	Counters
	MTU        uint16
	Load       uint8
	Datapath   Datapath
	Name, Zone Text
	// WeightBytes is the capacity that placement goes by. It changes seldom.
	WeightBytes int64
	// Keep is the number of lots whose columns the server wants.
	Keep     uint16
	Draining bool
	Pressure Pressure
	// AtQuota is set only in the reply to a Ping: its volume may have no more columns here.
	AtQuota bool
}

// Connect asks for a connection, or for the one that the same nonce made before.
type Connect struct {
	Nonce    wire.Nonce
	Features uint64
	PadTo    uint16 // the reply is padded to need this MTU
}

// Accept answers Connect.
type Accept struct {
	Nonce      wire.Nonce
	Connection uint32
	Server     Announce
}

// Stamp orders the states of a volume's map. The zero Stamp means no map.
type Stamp struct{ Epoch, Sequence uint64 }

// Compare returns -1, 0 or 1 as s is older than, the same as, or newer than other.
func (s Stamp) Compare(other Stamp) int {
	return cmp.Or(cmp.Compare(s.Epoch, other.Epoch), cmp.Compare(s.Sequence, other.Sequence))
}

// Progress says how many of the columns that a writer set out to rebuild are done.
type Progress struct{ Done, Total uint64 }

// Traffic counts a writer's requests since its attach, and the time that they took.
type Traffic struct {
	AttachedNanos, Reads, ReadNanos, Writes, WriteNanos, Retransmits uint64
}

// List asks for the volumes with an ID above After: all, or those of one name.
type List struct {
	After uint64
	Name  Text
}

// Volume is one server's part of a volume.
type Volume struct {
	ID             uint64
	Tenancy        uint64 // new each time the server starts to hold the volume
	Epoch          uint64
	Stamp          Stamp
	Renewals       uint64
	Progress       Progress
	LeaseMillis    uint32 // what is left of the writer's lease
	PurgeInSeconds uint32 // 0: it is not going to be purged
	Established    bool   // its creation is known to have finished
	Name, Writer   Text
	Unwanted       uint32 // the columns that the server wants gone
	Holder         bool   // the writer last said that it relies on the copy of the map
	Stranded       bool   // and that it has nowhere to take what the server wants gone
	// Unattended says that the volume was detached, and only caretakers have opened it since.
	Unattended bool
	Owner      uint64
	Traffic    Traffic
}

// Open makes the connection the volume's only writer on the server.
type Open struct {
	ID, Epoch, Client uint64
	Queues            uint8
	Create            bool // start a tenancy if there is none
	Takeover          bool // disregard another writer's lease
	Won               bool // a quorum has already granted this epoch to this client
	Name, Writer      Text
	// A caretaker only moves the columns of a detached volume, and gives way to any writer.
	Caretaker bool
	// LogGroups at the volume's start are a write-back log, which is never purged.
	LogGroups uint32
	// Owner is that of a cache's label, so that any part of it can be recognised.
	Owner uint64
}

// Opened answers Open.
type Opened struct {
	Tenancy uint64
	Stamp   Stamp
	// PriorMillis is how long an earlier writer may still trust its lease.
	PriorMillis uint32
}

// Ping renews the lease.
type Ping struct {
	// Floor says that every read and write with a lower version is complete on all its servers.
	Floor       uint64
	Progress    Progress
	PadTo       uint16
	Established bool
	// Holder and Stranded are for Volume.
	Holder, Stranded bool
	Traffic          Traffic
}

// Create makes a column. A request without it is not Optional.
type Create struct {
	Optional bool // the column can stay where it is, so it is declined well before the server is full
	// Reserve has it made although the server is full, or the volume is just over its quota.
	Reserve bool
}

// Drain has a server take no new columns and ask for its own to be moved, or ends that.
// A request without it changes nothing. The reply is an Announce.
type Drain struct{ On bool }

// Close gives the volume up.
type Close struct {
	Floor uint64
	Keep  bool // a detach: never purge the volume
}

// Remove deletes the server's part of a volume.
type Remove struct {
	ID    uint64
	Force bool // disregard another connection's lease
	// Epoch, unless 0, is the asker's as a writer. A later one's volume stays.
	Epoch uint64
}

// Detached is one server's notice to the others that a writer detached in good order.
type Detached struct{ ID, Epoch uint64 }

// MapRead asks for a volume's map from an offset on.
type MapRead struct{ ID, From uint64 }

// MapChunk answers MapRead. Extents follow it.
type MapChunk struct {
	Stamp Stamp
	Next  uint64
}

// MapAction says which copy of the map a MapWrite changes.
type MapAction uint8

// A copy is replaced by building a draft beside it, so that a crash leaves one whole.
const (
	MapApply   MapAction = iota // change the copy, whose stamp must be Previous
	MapBegin                    // start an empty draft, and change it
	MapDraft                    // change the draft
	MapPromote                  // change the draft, and make it the copy
)

// MapWrite changes the map. Extents follow it.
type MapWrite struct {
	Previous, Stamp Stamp
	Action          MapAction
}

// Undo takes back the write with this version in the request's context.
type Undo struct{ Version uint64 }

// Position names a row of a group.
type Position struct {
	Group uint32
	Row   uint16
}

// Compare orders positions by group, then by row.
func (p Position) Compare(other Position) int {
	return cmp.Or(cmp.Compare(p.Group, other.Group), cmp.Compare(p.Row, other.Row))
}
