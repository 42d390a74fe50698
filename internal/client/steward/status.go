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
}

// Status describes the servers in reach, and their volumes.
func (c *Steward) Status() ([]ServerReport, []VolumeReport, error) {
	if err := c.findServers(); err != nil {
		return nil, nil, err
	}
	var servers []ServerReport
	for _, s := range c.connected() {
		servers = append(servers, ServerReport{s.mac, s.info})
	}
	var volumes []VolumeReport
	found := slices.DeleteFunc(c.survey(""), func(p parts) bool { return !p.established() })
	together(&c.scheduler, found, func(volume parts) {
		report := c.report(volume)
		volumes = append(volumes, report)
	})
	return servers, volumes, nil
}

func (c *Steward) report(volume parts) VolumeReport {
	report := VolumeReport{Name: volume[0].Name.String()}
	var freshest uint32
	for _, each := range volume {
		if each.LeaseMillis > freshest {
			freshest, report.Writer, report.Progress, report.Traffic = each.LeaseMillis, each.Writer.String(), each.Progress, each.Traffic
		}
		// A server that a detach did not reach purges only its own part.
		if each.PurgeInSeconds == 0 || report.PurgeInSeconds < 0 {
			report.PurgeInSeconds = -1
		} else if report.PurgeInSeconds == 0 || int64(each.PurgeInSeconds) < report.PurgeInSeconds {
			report.PurgeInSeconds = int64(each.PurgeInSeconds)
		}
	}
	report.PurgeInSeconds = max(report.PurgeInSeconds, 0)
	_, contents, err := c.readMap(volume)
	if err != nil { // a live writer may have changed the map between two chunks
		_, contents, err = c.readMap(volume)
	}
	if err != nil {
		return report
	}
	c.assess(&report, contents, volume.reaches(contents.Members))
	return report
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
		if report.Groups++; group.Spilled() {
			report.Spilled++
		} else if missing > contents.Root.M {
			report.Unavailable++
		} else if missing > 0 || group.Stale() != 0 {
			report.Degraded++
		}
	}
}
