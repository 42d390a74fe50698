package metrics

import (
	"context"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/memx/memx/client"
	"github.com/memx/memx/server"
)

// AddServer has a server reported from now on.
func (e *Endpoint) AddServer(name string, served *server.Server) {
	e.add(source{"server", name, func(s sink) {
		stats, state := served.Stats(), "serving"
		if stats.Draining {
			state = "draining"
		} else if stats.Shedding {
			state = "shedding"
		}
		s.state(state, "serving", "shedding", "draining")
		s.gauge("info", "Always 1.", 1, "datapath", served.Datapath())
		s.gauge("capacity_bytes", "The present limit on used and index bytes together.", stats.CapacityBytes)
		s.gauge("used_bytes", "Memory that pages take.", stats.UsedBytes)
		s.gauge("logical_bytes", "Memory that pages would take without deduplication.", stats.LogicalBytes)
		s.gauge("index_bytes", "Memory for finding pages.", stats.IndexBytes)
		s.gauge("volumes", "Volumes that the server has any part of.", int64(served.Usage().Volumes))
		for labels, count := range map[[2]string]uint64{
			{"read", "kernel"}: stats.ReadsKernel, {"read", "user"}: stats.ReadsUser,
			{"write", "kernel"}: stats.WritesKernel, {"write", "user"}: stats.WritesUser,
		} {
			s.counter("requests_total", "Pages served, by where they were answered.", count, "op", labels[0], "path", labels[1])
		}
		for reason, count := range map[string]uint64{"malformed": stats.DroppedMalformed, "unauthenticated": stats.DroppedUnauthenticated} {
			s.counter("dropped_frames_total", "Frames that were dropped.", count, "reason", reason)
		}
		for _, volume := range worstOfEachName(served.Volumes()) {
			s.volumeHealth(&volume)
		}
	}})
}

// worstOfEachName takes volumes in order of name. Two can share one after a split of
// the network, and a series must not appear twice.
func worstOfEachName(volumes []server.VolumeHealth) (worst []server.VolumeHealth) {
	for _, volume := range volumes {
		last := len(worst) - 1
		if last < 0 || worst[last].Name != volume.Name {
			worst = append(worst, volume)
		} else if slices.Index(healthStates(), volume.State) > slices.Index(healthStates(), worst[last].State) {
			worst[last] = volume
		}
	}
	return worst
}

func healthStates() []string { return []string{"healthy", "degraded", "unavailable"} }

func oneIf(holds bool) int64 {
	if holds {
		return 1
	}
	return 0
}

func (s sink) volumeHealth(volume *server.VolumeHealth) {
	for _, state := range healthStates() {
		s.gauge("volume_state", "1 for a volume's present state, attached or not.", oneIf(state == volume.State), "volume", volume.Name, "state", state)
	}
	for state, groups := range map[string]int64{"degraded": volume.GroupsDegraded, "unavailable": volume.GroupsUnavailable} {
		s.gauge("volume_groups", "A volume's page groups that lack columns.", groups, "volume", volume.Name, "state", state)
	}
	s.gauge("volume_repair_blocked", "1 if a volume has no writer, and no caretaker can repair it.", oneIf(volume.RepairBlocked != ""), "volume", volume.Name)
}

// AddVolume has a volume reported from now on, whenever stats succeeds.
func (e *Endpoint) AddVolume(name string, stats func(ctx context.Context) (client.Stats, error)) {
	e.add(source{"volume", name, func(s sink) {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		if stats, err := stats(ctx); err == nil {
			s.volume(&stats)
		}
	}})
}

func (s sink) volume(stats *client.Stats) {
	status := &stats.Status
	s.state(status.State, "healthy", "degraded", "rebuilding", "unavailable")
	s.gauge("info", "Always 1.", 1, "redundancy", status.Redundancy, "layer", status.Layer)
	s.gauge("size_bytes", "The size of the device.", status.SizeBytes)
	for state, groups := range map[string]int64{
		"healthy":  status.Groups - status.GroupsDegraded - status.GroupsUnavailable - status.GroupsOverflowed,
		"degraded": status.GroupsDegraded, "unavailable": status.GroupsUnavailable, "overflowed": status.GroupsOverflowed,
	} {
		s.gauge("groups", "Page groups that exist.", groups, "state", state)
	}
	s.gauge("rebuild_remaining_columns", "Columns that the rebuild under way has left.", status.RebuildTotal-status.RebuildDone)
	s.counter("retransmits_total", "Requests that were sent to a server again.", stats.Retransmits)
	for op, calls := range map[string]client.CallStats{"read": stats.Reads, "write": stats.Writes, "discard": stats.Discards, "flush": stats.Flushes} {
		s.counter("errors_total", "Requests that failed.", calls.Errors, "op", op)
		s.counter("bytes_total", "Bytes of the requests that succeeded.", calls.Bytes, "op", op)
		buckets := map[float64]uint64{}
		for limit, count := range calls.Within {
			buckets[float64(limit)/float64(time.Second)] = count
		}
		duration := s.describe("request_duration_seconds", "How long requests took, without the front end.", []string{"op", op})
		s.out <- prometheus.MustNewConstHistogram(duration, calls.Count, calls.Time.Seconds(), buckets)
	}
}
