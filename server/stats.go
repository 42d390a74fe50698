package server

import (
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/server/serve"
)

// observed is the engine's latest figures, for other goroutines to read under Server.mu.
type observed struct {
	usage     Usage
	announced message.Announce
	health    []serve.VolumeHealth
}

// Usage is what a server holds.
type Usage struct {
	// HeldBytes is the memory taken from the system for pages and their index.
	HeldBytes int64
	// Volumes counts those that the server has any part of.
	Volumes int
	// NeedsRelief says that the server is short of room and wants columns moved that
	// have no writer to move them, since their volume is detached: see client.Relieve.
	NeedsRelief bool
	// NeedsRepair says that the server wants volumes checked that have no writer to report
	// their health or to rebuild them: see client.Repair.
	NeedsRepair bool
}

// exchange passes on the engine's usage, and returns the capacity that is wanted.
func (s *Server) exchange() Capacity {
	s.mu.Lock()
	defer s.mu.Unlock()
	usage := s.engine.Usage()
	s.usage = Usage{HeldBytes: usage.HeldBytes, Volumes: usage.Volumes, NeedsRelief: usage.NeedsRelief, NeedsRepair: s.engine.NeedsCheck()}
	s.announced = *s.engine.Announced()
	s.health = s.engine.VolumeHealth()
	return s.capacity
}

// Usage may be called at any time.
func (s *Server) Usage() Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.usage
}

// Stats is what a server announces each second. Its counts are since the start.
type Stats struct {
	// CapacityBytes is the present limit on UsedBytes and IndexBytes together.
	// LogicalBytes is UsedBytes before deduplication.
	CapacityBytes, UsedBytes, IndexBytes, LogicalBytes int64
	ReadsKernel, ReadsUser, WritesKernel, WritesUser   uint64
	DroppedMalformed, DroppedUnauthenticated           uint64
	// Shedding says that it asks for some columns to be moved, and Draining for all.
	Shedding, Draining bool
}

// Stats may be called at any time.
func (s *Server) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	a := &s.announced
	return Stats{
		a.CapacityBytes, a.UsedBytes, a.IndexBytes, a.LogicalBytes, a.ReadsKernel, a.ReadsUser, a.WritesKernel, a.WritesUser,
		a.Malformed, a.Unauthenticated, a.Incarnation != 0 && a.Keep < message.Lots, a.Draining,
	}
}

// VolumeHealth is a volume's redundancy, as its writer or client.Repair last told the server.
type VolumeHealth struct {
	Name string
	// State is "healthy", "degraded" or "unavailable".
	State                                     string
	Groups, GroupsDegraded, GroupsUnavailable int64
	// RepairBlocked is that of client.VolumeStatus.
	RepairBlocked string
}

// Volumes returns, in order of name, the volumes whose map the server keeps, and those
// whose map is kept only by servers that are silent. It may be called at any time.
func (s *Server) Volumes() []VolumeHealth {
	s.mu.Lock()
	known := s.health
	s.mu.Unlock()
	var volumes []VolumeHealth
	for i := range known {
		h := &known[i].Health
		volumes = append(volumes, VolumeHealth{
			Name: known[i].Name, State: h.State(), RepairBlocked: h.Obstacle.String(),
			Groups: int64(h.Groups), GroupsDegraded: int64(h.Degraded), GroupsUnavailable: int64(h.Unavailable),
		})
	}
	return volumes
}
