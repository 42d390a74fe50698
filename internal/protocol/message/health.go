package message

import (
	"math"

	"github.com/memx/memx/internal/protocol/wire"
)

// FeatureHealth says that the server keeps records of removed volumes, and answers
// wire.OpRemoved, OpDetails, OpPeers and OpCheck.
const FeatureHealth uint64 = 1 << 2

const healthFeatures = FeatureHealth

type healthPayload interface {
	Health | Removed | Details | Peer | Verdict | Check | wire.MAC | uint64
}

// Health is a volume's redundancy, as its writer or a server's caretaker last saw it.
type Health struct {
	// Known is false until the fields up to Unavailable have been worked out.
	Known bool
	// Writable says that enough of the map's holders are in reach.
	Writable bool
	// Pending says that a caretaker has work to do, if only on the copies of the map.
	Pending                       bool
	Obstacle                      Obstacle
	Groups, Degraded, Unavailable uint32
	// HolderCount of Holders are the servers that keep the map. It is 0 if they do not fit.
	HolderCount uint8
	Holders     [16]wire.MAC
	// Shunned is a server on which the writer puts nothing, or zero.
	Shunned wire.MAC
}

// HolderAddresses returns the servers that keep the map, or none if they are not known.
func (h *Health) HolderAddresses() []wire.MAC {
	return h.Holders[:min(int(h.HolderCount), len(h.Holders))]
}

// State returns "healthy", "degraded" or "unavailable".
func (h *Health) State() string {
	switch {
	case !h.Writable || h.Unavailable > 0:
		return "unavailable"
	case h.Degraded > 0:
		return "degraded"
	}
	return "healthy"
}

// Obstacle is why no caretaker repairs a volume that has no writer.
type Obstacle uint8

// The obstacles.
const (
	ObstacleNone     Obstacle = iota
	ObstacleQuorum            // too few holders answer for an attach
	ObstacleRoom              // no server can take the missing columns
	ObstacleVanished          // the writer did not detach, and may come back
	ObstacleKey               // torn rows are encrypted
)

func (o Obstacle) String() string {
	if names := [...]string{"", "no-quorum", "no-room", "writer-vanished", "needs-key"}; int(o) < len(names) {
		return names[o]
	}
	return "unknown"
}

// ParseObstacle is the inverse of String. It returns ObstacleNone for any other text.
func ParseObstacle(name string) Obstacle {
	for o := range ObstacleKey + 1 {
		if o.String() == name {
			return o
		}
	}
	return ObstacleNone
}

// Remedy says what an operator can do about the obstacle.
func (o Obstacle) Remedy() string {
	switch o {
	case ObstacleQuorum:
		return "too few of the servers that keep its map answer to rule out a newer writer: bring them back, or attach it with --force"
	case ObstacleRoom:
		return "no other server can take the missing columns: bring the missing server back, add one, or raise a --capacity or --quota"
	case ObstacleVanished:
		return "its writer vanished without detaching: attach it again, or remove it"
	case ObstacleKey:
		return "it has half-written rows, which only its key can check: attach it with --encrypt"
	default:
		return ""
	}
}

// EveryEpoch is the Removed.Epoch of a volume that was removed by force.
const EveryEpoch = math.MaxUint64

// Removed records that a volume is gone for good, unless a writer with a later epoch has it.
// With an Epoch of 0 it asks for such a record.
type Removed struct{ ID, Epoch uint64 }

// MaxDetails is how many volumes one wire.OpDetails can ask about.
const MaxDetails = 8

// Details is what Volume has no room for.
type Details struct {
	ID uint64
	// StoredBytes is the volume's pages on this server before deduplication. With many
	// columns it is estimated from a sample.
	StoredBytes int64
	Columns     uint32
	// SpareColumns is how many more the quota allows.
	SpareColumns uint32
	TornRows     uint32
	// ByWriter says that Health came in the last ping.
	ByWriter bool
	Health   Health
}

// Peer is another server, whose announcements a server has heard.
type Peer struct {
	MAC          wire.MAC
	Name         Text
	SilentMillis uint32
	Draining     bool
}

// Verdict is a caretaker's answer to a Check. With an ID of 0 it only asks for one.
type Verdict struct {
	ID     uint64
	Health Health
}

// Check names a volume whose health a server wants to know. Its ID is 0 if there is none.
type Check struct {
	ID   uint64
	Name Text
	// MayRepair is false for a while after a caretaker has left the volume degraded.
	MayRepair bool
	// Booting says that the server has just started, and so may others that it has not heard yet.
	Booting bool
}
