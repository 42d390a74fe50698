package steward

import (
	"slices"

	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// ServerReport describes a server.
type ServerReport struct {
	MAC wire.MAC
	message.Announce
}

// VolumeReport describes a volume as the servers in reach show it.
type VolumeReport struct {
	Name           string
	Root           volmap.Root // zero if the map is out of reach
	Writer         string      // empty unless one holds a lease
	Progress       message.Progress
	Traffic        message.Traffic
	PurgeInSeconds int64
	// Writable says that enough of the map's holders are in reach.
	Writable                               bool
	Groups, Degraded, Unavailable, Spilled int64
	// StoredBytes is what the servers that answer hold of it, before deduplication.
	StoredBytes int64
	Obstacle    message.Obstacle
}

// Overview describes a cluster.
type Overview struct {
	Servers []ServerReport // those that answer
	Missing []MissingServer
	Volumes []VolumeReport
}

// Status is Overview without the missing servers.
func (c *Steward) Status() ([]ServerReport, []VolumeReport, error) {
	overview, err := c.Overview()
	return overview.Servers, overview.Volumes, err
}

// Overview describes the servers in reach, those that should be, and their volumes.
func (c *Steward) Overview() (overview Overview, err error) {
	found, err := c.inspectAll()
	if err != nil {
		return overview, err
	}
	for _, s := range found.answered {
		overview.Servers = append(overview.Servers, ServerReport{s.mac, s.info})
	}
	for _, volume := range found.inspections {
		report := volume.report
		if health := volume.writerKnowsBetter(); health != nil {
			report.Writable, report.Groups = health.Writable, int64(health.Groups)
			report.Degraded, report.Unavailable = int64(health.Degraded), int64(health.Unavailable)
		}
		overview.Volumes = append(overview.Volumes, report)
	}
	overview.Missing = found.missing()
	return overview, nil
}

// describe returns what the parts say without the map.
func (p parts) describe() VolumeReport {
	report := VolumeReport{Name: p[0].Name.String()}
	var freshest uint32
	for _, each := range p {
		if each.LeaseMillis > freshest {
			freshest, report.Writer, report.Progress, report.Traffic = each.LeaseMillis, each.Writer.String(), each.Progress, each.Traffic
		}
		// A server that a detach did not reach purges only its own part.
		if each.PurgeInSeconds == 0 || report.PurgeInSeconds < 0 {
			report.PurgeInSeconds = -1
		} else if report.PurgeInSeconds == 0 || int64(each.PurgeInSeconds) < report.PurgeInSeconds {
			report.PurgeInSeconds = int64(each.PurgeInSeconds)
		}
		if each.details != nil {
			report.StoredBytes += each.details.StoredBytes
		}
	}
	report.PurgeInSeconds = max(report.PurgeInSeconds, 0)
	return report
}

// health returns the report in the form that servers keep.
func (r *VolumeReport) health() message.Health {
	return message.Health{
		Known: true, Writable: r.Writable, Obstacle: r.Obstacle,
		Groups: uint32(r.Groups), Degraded: uint32(r.Degraded), Unavailable: uint32(r.Unavailable),
	}
}

// Report describes the volume as its writer sees it.
func (v *Volume) Report() VolumeReport {
	report := VolumeReport{Name: v.attachment.Name, Writer: v.attachment.Writer, Progress: v.progress}
	v.assess(&report, volmap.Contents{Root: v.root, Map: v.Shared.Map}, func(member uint16) bool { return v.members[member].up() })
	report.Writable = report.Writable && v.leased() && v.failure == nil
	return report
}

// assess counts the groups by how many of their columns are in reach.
func (c *Steward) assess(report *VolumeReport, contents volmap.Contents, reaches func(member uint16) bool) {
	report.Root, report.Writable = contents.Root, true
	for _, holders := range contents.Root.Holders {
		report.Writable = report.Writable && holders.Count(reaches) >= holders.WriteQuorum(contents.Root.M)
	}
	for index, group := range contents.Map.Groups(0) {
		c.pace(scanGroups)
		missing := contents.Map.MostMissing(index, reaches)
		report.Groups++
		if group.Spilled() {
			report.Spilled++
		} else if missing > contents.Root.M {
			report.Unavailable++
		} else if missing > 0 || group.Stale() != 0 {
			report.Degraded++
		}
	}
}

// setHolders lists all the addresses, or none if they do not fit.
func setHolders(health *message.Health, addresses []wire.MAC) {
	health.HolderCount = 0
	for _, mac := range addresses {
		if slices.Contains(health.HolderAddresses(), mac) {
			continue
		}
		if int(health.HolderCount) == len(health.Holders) {
			health.HolderCount = 0
			return
		}
		health.Holders[health.HolderCount] = mac
		health.HolderCount++
	}
}
