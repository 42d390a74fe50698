package client

import (
	"cmp"
	"context"
	"slices"

	"github.com/memx/memx/internal/client/plane"
	"github.com/memx/memx/internal/client/steward"
	"github.com/memx/memx/internal/protocol/message"
)

// Report describes a cluster. It is what `memx status --json` prints.
type Report struct {
	// Servers are those that answer.
	Servers []ServerStatus `json:"servers"`
	Volumes []VolumeStatus `json:"volumes"`
	// SavedBytes is the memory that deduplication saves on all the servers.
	SavedBytes int64 `json:"saved_bytes"`
	// CapacityBytes is that of all the servers that answer. FreeBytes is what is
	// left of it on those that are not draining.
	CapacityBytes  int64           `json:"capacity_bytes"`
	FreeBytes      int64           `json:"free_bytes"`
	MissingServers []MissingServer `json:"missing_servers"`
}

// MissingServer is a server that does not answer, although a volume needs it, or it
// was heard in the last hour and was not drained.
type MissingServer struct {
	// Name is empty and SilentSeconds is 0 if no server that answers has heard it.
	Name          string  `json:"name"`
	MAC           string  `json:"mac"`
	SilentSeconds float64 `json:"silent_seconds"`
	// Volumes counts those that have a column or a copy of their map there.
	Volumes int `json:"volumes"`
}

// ServerStatus describes a server. Reads and writes are counted in pages.
type ServerStatus struct {
	Name          string `json:"name"`
	MAC           string `json:"mac"`
	Zone          string `json:"zone"`
	Datapath      string `json:"datapath"`
	CapacityBytes int64  `json:"capacity_bytes"`
	// State is "serving"; "shedding" while it asks for some columns to be moved, being
	// nearly full or over a lowered capacity; or "draining".
	State string `json:"state"`
	// UsedBytes is the memory that pages take, and LogicalBytes the same before deduplication.
	UsedBytes    int64 `json:"used_bytes"`
	LogicalBytes int64 `json:"logical_bytes"`
	// IndexBytes is the memory of the tables that find them. It counts against the capacity too.
	IndexBytes             int64  `json:"index_bytes"`
	ReadsKernel            uint64 `json:"reads_kernel"`
	ReadsUser              uint64 `json:"reads_user"`
	WritesKernel           uint64 `json:"writes_kernel"`
	WritesUser             uint64 `json:"writes_user"`
	DroppedMalformed       uint64 `json:"dropped_malformed"`
	DroppedUnauthenticated uint64 `json:"dropped_unauthenticated"`
}

// VolumeStatus describes a volume, as far as the servers that answered show it.
type VolumeStatus struct {
	Name string `json:"name"`
	// SizeBytes is 0 and Redundancy is empty if no holder of the volume's map answered.
	SizeBytes  int64  `json:"size_bytes"`
	Redundancy string `json:"redundancy"`
	// Layer is "parity-log", "write-through", "write-back" or empty.
	Layer     string `json:"layer"`
	Encrypted bool   `json:"encrypted"`
	// State is "healthy", "degraded", "rebuilding" or "unavailable".
	State string `json:"state"`
	// RepairBlocked says why no caretaker repairs a volume that has no writer: "no-quorum",
	// "no-room", "writer-vanished" or "needs-key". Otherwise it is empty.
	RepairBlocked string `json:"repair_blocked"`
	// StoredBytes is what its pages and their parity take on the servers, before deduplication.
	// Only Status knows it.
	StoredBytes int64 `json:"stored_bytes"`
	// Writer is empty if the volume is not attached.
	Writer            string `json:"writer"`
	Groups            int64  `json:"groups"`
	GroupsDegraded    int64  `json:"groups_degraded"`
	GroupsUnavailable int64  `json:"groups_unavailable"`
	// GroupsOverflowed are in the writer's overflow file.
	GroupsOverflowed int64 `json:"groups_overflowed"`
	// RebuildDone and RebuildTotal count the columns of a rebuild under way.
	RebuildDone  int64 `json:"rebuild_done"`
	RebuildTotal int64 `json:"rebuild_total"`
	// PurgeInSeconds is the time left for a volume whose writer vanished, and 0 for any other.
	PurgeInSeconds int64 `json:"purge_in_seconds"`
	// These count the writer's calls in its first AttachedSeconds, and the time that they took.
	AttachedSeconds float64 `json:"attached_seconds"`
	Reads           uint64  `json:"reads"`
	ReadSeconds     float64 `json:"read_seconds"`
	Writes          uint64  `json:"writes"`
	WriteSeconds    float64 `json:"write_seconds"`
	Retransmits     uint64  `json:"retransmits"`
}

// Status asks the servers about themselves and their volumes.
func Status(ctx context.Context, cluster Cluster) (*Report, error) {
	report := &Report{Servers: []ServerStatus{}, Volumes: []VolumeStatus{}, MissingServers: []MissingServer{}}
	if err := cluster.once(ctx, func(p *plane.Plane) error {
		overview, err := p.Overview()
		report.add(&overview)
		return err
	}); err != nil {
		return nil, err
	}
	slices.SortFunc(report.Servers, func(a, b ServerStatus) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.MAC, b.MAC)) })
	slices.SortFunc(report.Volumes, func(a, b VolumeStatus) int { return cmp.Compare(a.Name, b.Name) })
	slices.SortFunc(report.MissingServers, func(a, b MissingServer) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.MAC, b.MAC)) })
	return report, nil
}

func (r *Report) add(overview *steward.Overview) {
	for i := range overview.Servers {
		s := &overview.Servers[i]
		r.Servers = append(r.Servers, serverStatus(s))
		r.SavedBytes += max(s.LogicalBytes-s.UsedBytes, 0)
		r.CapacityBytes += s.CapacityBytes
		if !s.Draining {
			r.FreeBytes += max(s.CapacityBytes-s.UsedBytes-s.IndexBytes, 0)
		}
	}
	for _, s := range overview.Missing {
		r.MissingServers = append(r.MissingServers, MissingServer{Name: s.Name, MAC: s.MAC.String(), SilentSeconds: s.Silence.Seconds(), Volumes: s.Volumes})
	}
	for i := range overview.Volumes {
		r.Volumes = append(r.Volumes, volumeStatus(&overview.Volumes[i]))
	}
}

func serverStatus(s *steward.ServerReport) ServerStatus {
	state := "serving"
	if s.Draining {
		state = "draining"
	} else if s.Keep < message.Lots {
		state = "shedding"
	}
	return ServerStatus{
		State: state,
		Name:  s.Name.String(), MAC: s.MAC.String(), Zone: s.Zone.String(), Datapath: s.Datapath.String(),
		CapacityBytes: s.CapacityBytes, UsedBytes: s.UsedBytes, LogicalBytes: s.LogicalBytes, IndexBytes: s.IndexBytes,
		ReadsKernel: s.ReadsKernel, ReadsUser: s.ReadsUser, WritesKernel: s.WritesKernel, WritesUser: s.WritesUser,
		DroppedMalformed: s.Malformed, DroppedUnauthenticated: s.Unauthenticated,
	}
}

func seconds(nanos uint64) float64 { return float64(nanos) / 1e9 }

func volumeStatus(v *steward.VolumeReport) VolumeStatus {
	status := VolumeStatus{
		Name: v.Name, SizeBytes: v.Root.DeviceBytes(), Layer: v.Root.Label.Layer.String(), State: "healthy", Writer: v.Writer,
		Groups: v.Groups, GroupsDegraded: v.Degraded, GroupsUnavailable: v.Unavailable, PurgeInSeconds: v.PurgeInSeconds,
		GroupsOverflowed: v.Spilled, Encrypted: v.Root.Label.Encrypted(), StoredBytes: v.StoredBytes, RepairBlocked: v.Obstacle.String(),
		AttachedSeconds: seconds(v.Traffic.AttachedNanos), Retransmits: v.Traffic.Retransmits,
		Reads: v.Traffic.Reads, ReadSeconds: seconds(v.Traffic.ReadNanos), Writes: v.Traffic.Writes, WriteSeconds: seconds(v.Traffic.WriteNanos),
	}
	if v.Root.K != 0 {
		status.Redundancy = Redundancy{v.Root.K, v.Root.M}.String()
	}
	switch {
	case !v.Writable || v.Unavailable > 0:
		status.State = "unavailable"
	case v.Degraded > 0 && v.Progress.Done < v.Progress.Total:
		status.State, status.RebuildDone, status.RebuildTotal = "rebuilding", int64(v.Progress.Done), int64(v.Progress.Total)
	case v.Degraded > 0:
		status.State = "degraded"
	}
	return status
}
