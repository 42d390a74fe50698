package lane

import (
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/client/overflow"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/wire"
)

// The ways in which a request fails.
var (
	ErrFull        = fmt.Errorf("the cluster is full, or the volume is at its quota: add a server, discard data, or use --overflow (%w)", syscall.ENOSPC)
	ErrLost        = fmt.Errorf("the data is lost, beyond what its redundancy covers: discard or overwrite it (%w)", syscall.EIO)
	ErrTimeout     = fmt.Errorf("too many servers stayed out of reach: check them and the network (%w)", syscall.EIO)
	ErrFenced      = fmt.Errorf("the volume was taken over or removed from another host: attach it again (%w)", syscall.EIO)
	ErrUnavailable = errors.New("a server that the work needs is out of reach")
)

// MemberState is what the client believes of a member.
type MemberState uint8

// The states.
const (
	Lost MemberState = iota // its pages are gone for good
	Up
	Away // it has stopped answering
	Dead // it has been away for so long that its columns are rebuilt
)

// Member is a server as the lanes see it.
type Member struct {
	Session *wire.Session // nil if there is none
	State   MemberState
	// Hopeless is set once it has been dead for so long that a page which only it
	// could bring back no longer holds a rebuild up.
	Hopeless bool
	// Rejoins says that it never comes back Up over the same session, on which a write could land late.
	Rejoins bool
	// MayLag says that it Rejoins, and that the map's holders can list the rows that it misses.
	MayLag bool
}

// NeedKind is something that a lane cannot do by itself.
type NeedKind uint8

// The needs. Each is met by a request of KindAnswer.
const (
	NeedPlace   NeedKind = 1 << iota // create the group
	NeedUnmap                        // delete the group
	NeedRelief                       // have finished writes settled, and move the columns whose servers are full
	NeedRevival                      // make a ruined group writable, with its lost pages reading as errors
)

// Need is a lane's question about a group.
type Need struct {
	Kind    NeedKind
	Group   uint32
	Columns erasure.Set
	// Circling says that moving the columns has not helped.
	Circling bool
	// Reserve lets NeedPlace use servers that are full, if the others do not suffice.
	Reserve bool
}

// Supervisor is the control plane, as the lanes see it. Any lane may call it at any time.
type Supervisor interface {
	// Ask passes on a need.
	Ask(need Need)
	// Probe says that a server has gone quiet.
	Probe()
	// Recorded says that the map has a new record.
	Recorded()
	// Fail ends the volume.
	Fail(err error)
}

// Shared is what the control plane publishes to a volume's lanes. After changing
// any of it, it calls each lane's Notify. The fields from UseReserve on go the other way.
type Shared struct {
	VolumeID   uint64
	Map        *volmap.Map
	Supervisor Supervisor
	NewSealer  func() erasure.Sealer
	Overflow   *overflow.Disk // nil if there is none

	Members    atomic.Pointer[[]Member] // by index in the map; never changed in place
	LeaseUntil atomic.Int64             // the time until which no other writer can exist
	Committed  atomic.Uint64            // the number of the last record that the holders have
	Barrier    atomic.Uint64            // the record that must be committed before any write is acknowledged
	Failure    atomic.Pointer[error]
	Roomy      atomic.Int32  // the servers that take columns and are not nearly full
	UseReserve atomic.Bool   // set by a layer that must write in order to free memory
	StaleMarks atomic.Uint64 // how often a lane has changed which columns are stale
	KeptCells  atomic.Int64  // the cells that the lanes keep for servers that missed them
	BusyAt     atomic.Int64  // roughly when a user's request last came

	_        [64]byte // Versions changes all the time, and the rest is read all the time
	Versions *atomic.Uint64
}

func (s *Shared) leased(now time.Duration) bool { return now < time.Duration(s.LeaseUntil.Load()) }
