package display

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/memx/memx/client"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/units"
)

// StatusJSON writes the report with empty lists as [], never null.
func StatusJSON(out io.Writer, report client.Report) error {
	report.Servers = append([]client.ServerStatus{}, report.Servers...)
	report.Volumes = append([]client.VolumeStatus{}, report.Volumes...)
	report.MissingServers = append([]client.MissingServer{}, report.MissingServers...)
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	return encoder.Encode(report)
}

// StatusTable writes a table of servers and a table of volumes.
func StatusTable(out io.Writer, report client.Report) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	row(table, "SERVER", "MAC", "ZONE", "DATAPATH", "STATE", "CAPACITY", "USED", "LOGICAL", "READS", "IN KERNEL", "WRITES", "DROPPED")
	var logicalBytes int64
	for _, s := range report.Servers {
		logicalBytes += s.LogicalBytes
		reads := s.ReadsKernel + s.ReadsUser
		row(table, s.Name, s.MAC, s.Zone, s.Datapath, s.State,
			units.FormatSize(s.CapacityBytes), units.FormatSize(s.UsedBytes), units.FormatSize(s.LogicalBytes),
			fmt.Sprint(reads), Percent(float64(s.ReadsKernel), float64(reads)),
			fmt.Sprint(s.WritesKernel+s.WritesUser), fmt.Sprint(s.DroppedMalformed+s.DroppedUnauthenticated))
	}
	row(table)
	for _, s := range report.MissingServers {
		row(table, describeMissing(s))
	}
	row(table, fmt.Sprintf("The servers have %s, of which %s is free.", units.FormatSize(report.CapacityBytes), units.FormatSize(report.FreeBytes)))
	if report.SavedBytes > 0 {
		row(table, fmt.Sprintf("Deduplication saves %s of %s (%s).", units.FormatSize(report.SavedBytes), units.FormatSize(logicalBytes),
			Percent(float64(report.SavedBytes), float64(logicalBytes))))
	}
	row(table)
	if len(report.Volumes) == 0 {
		row(table, "No volumes.")
		return table.Flush()
	}
	row(table, "VOLUME", "SIZE", "REDUNDANCY", "STATE", "WRITER", "STORED", "NOTES")
	for _, v := range report.Volumes {
		row(table, v.Name, units.FormatSize(v.SizeBytes), v.Redundancy, v.State, v.Writer, units.FormatSize(v.StoredBytes), notes(v))
	}
	return table.Flush()
}

func describeMissing(s client.MissingServer) string {
	text := fmt.Sprintf("Server %s is missing", s.MAC)
	if s.Name != "" {
		text = fmt.Sprintf("Server %s (%s) is missing, last heard %v ago", s.Name, s.MAC, time.Duration(s.SilentSeconds)*time.Second)
	}
	switch s.Volumes {
	case 0:
		return text + "; no volume needs it."
	case 1:
		return text + "; 1 volume needs it."
	}
	return fmt.Sprintf("%s; %d volumes need it.", text, s.Volumes)
}

// Unhealthy returns an error that names the volumes which are not healthy, or nil if all are.
func Unhealthy(report client.Report) error {
	const mostNamed = 3
	var problems []string
	for _, v := range report.Volumes {
		if v.State == "healthy" {
			continue
		}
		problem := fmt.Sprintf("%q is %s", v.Name, v.State)
		if remedy := message.ParseObstacle(v.RepairBlocked).Remedy(); remedy != "" {
			problem += " (" + remedy + ")"
		}
		problems = append(problems, problem)
	}
	if len(problems) == 0 {
		return nil
	}
	if len(problems) > mostNamed {
		problems = append(problems[:mostNamed], fmt.Sprintf("%d more are not healthy", len(problems)-mostNamed))
	}
	return fmt.Errorf("volume %s; stop no server until that is put right", strings.Join(problems, ", "))
}

// row leaves errors to Flush.
func row(table *tabwriter.Writer, cells ...string) {
	for i, cell := range cells {
		cells[i] = cmp.Or(Plain(cell), "-")
	}
	_, _ = fmt.Fprintln(table, strings.Join(cells, "\t"))
}

// Percent rounds down, so that 100% means all.
func Percent(part, whole float64) string {
	if whole <= 0 {
		return ""
	}
	return fmt.Sprintf("%d%%", int(100*part/whole))
}

func notes(v client.VolumeStatus) string {
	var notes []string
	if v.Layer != "" {
		notes = append(notes, v.Layer)
	}
	if v.Encrypted {
		notes = append(notes, "encrypted")
	}
	if v.GroupsUnavailable > 0 {
		notes = append(notes, fmt.Sprintf("%d of %d groups unavailable", v.GroupsUnavailable, v.Groups))
	}
	if v.GroupsDegraded > 0 {
		notes = append(notes, fmt.Sprintf("%d of %d groups degraded", v.GroupsDegraded, v.Groups))
	}
	if v.GroupsOverflowed > 0 {
		notes = append(notes, fmt.Sprintf("%d of %d groups in the overflow file", v.GroupsOverflowed, v.Groups))
	}
	if v.RebuildDone < v.RebuildTotal {
		notes = append(notes, Percent(float64(v.RebuildDone), float64(v.RebuildTotal))+" rebuilt")
	}
	if v.RepairBlocked != "" {
		notes = append(notes, "repair blocked: "+v.RepairBlocked)
	}
	if v.PurgeInSeconds > 0 {
		notes = append(notes, "purged in "+(time.Duration(v.PurgeInSeconds)*time.Second).String())
	}
	return strings.Join(notes, ", ")
}
