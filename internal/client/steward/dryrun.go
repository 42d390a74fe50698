package steward

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/units"
)

const (
	// columnIndexBytes is at least what a server needs to find a column's pages.
	columnIndexBytes = 2 * wire.PageBytes
	// A server keeps a sixteenth of its capacity free, up to maxReserveBytes.
	reserveShare    = 16
	maxReserveBytes = 16 << 20
	// maxReasons keeps an error to one line that can be read.
	maxReasons = 3
)

// ErrServerNeeded means that a volume would lose redundancy if a server stopped.
var ErrServerNeeded = errors.New("the server cannot stop without a loss of redundancy")

// dryRun moves a server's columns on paper.
type dryRun struct {
	*Steward
	leaving *server
	staying []*server
	room    map[*server]int64 // in bytes
}

// CheckDrain returns nil if the other servers could now take all that a server holds. It changes nothing.
func (c *Steward) CheckDrain(name string) error {
	found, err := c.inspectAll()
	if err != nil {
		return err
	}
	d := &dryRun{Steward: c, room: map[*server]int64{}}
	if d.leaving, err = pickServer(found.answered, name); err != nil {
		return err
	}
	for _, s := range found.answered {
		if info := &s.info; s != d.leaving && !info.Draining {
			d.staying = append(d.staying, s)
			d.room[s] = info.CapacityBytes - info.UsedBytes - info.IndexBytes - min(info.CapacityBytes/reserveShare, maxReserveBytes)
		}
	}
	var reasons []string
	for _, i := range found.inspections {
		if reason := d.objection(i); reason != "" {
			reasons = append(reasons, fmt.Sprintf("%q %s", i.report.Name, reason))
		}
	}
	if len(reasons) == 0 {
		return nil
	}
	slices.Sort(reasons)
	if len(reasons) > maxReasons {
		reasons = append(reasons[:maxReasons], fmt.Sprintf("and %d more volumes", len(reasons)-maxReasons))
	}
	return fmt.Errorf("%w: %s", ErrServerNeeded, strings.Join(reasons, "; "))
}

// objection returns why a volume cannot do without the server, or "".
func (d *dryRun) objection(i *inspection) string {
	own := i.on(d.leaving)
	if own == nil {
		return ""
	}
	if !i.hasMap() {
		if !own.Holder && own.details != nil && own.details.Columns == 0 {
			return ""
		}
		return "has its map out of reach: bring its servers back, or remove it"
	}
	member := i.memberOn(d.leaving)
	keepsMap := slices.Contains(slices.Concat(i.contents.Root.Holders...), member)
	if member == 0 || !keepsMap && !d.hasColumn(i, member) {
		return ""
	}
	switch health := i.report.health(); {
	case health.State() != "healthy":
		return fmt.Sprintf("is %s: wait until `memx status --check` passes", health.State())
	case !i.leased() && !i.unattended():
		return "cannot move, since its writer is gone or paused: resume it, attach the volume, or remove it"
	case !i.leased() && i.checkQuorum(i.contents) != nil:
		return "cannot move, since too few of the servers that keep its map answer: bring them back"
	}
	targets := d.targets(i)
	if stranded := d.place(i, targets); stranded > 0 {
		return fmt.Sprintf("needs room for %s on servers that have no other column of its groups: add a server, or raise a --capacity or --quota",
			units.FormatSize(stranded))
	}
	if keepsMap && len(targets) <= i.contents.Root.M {
		return "has no other server for this copy of its map: add a server"
	}
	return ""
}

func (d *dryRun) hasColumn(i *inspection, member uint16) bool {
	for _, group := range i.contents.Map.Groups(0) {
		d.pace(scanGroups)
		if hasColumnOn(group, member) {
			return true
		}
	}
	return false
}

func hasColumnOn(group volmap.Group, member uint16) bool {
	for c := range group {
		if member != 0 && group.Column(c).Member() == member {
			return true
		}
	}
	return false
}

// target is a server that a volume's columns could move to.
type target struct {
	server  *server
	member  uint16 // 0 if the map does not name it yet
	columns int64  // how many more it takes of the volume
}

func (d *dryRun) targets(i *inspection) (targets []*target) {
	health := i.writersHealth()
	for _, s := range d.staying {
		if health != nil && health.Shunned == s.mac {
			continue
		}
		t := &target{server: s, member: i.memberOn(s), columns: math.MaxInt64}
		if p := i.on(s); !i.takesColumns(s) {
			t.columns = 0
		} else if p != nil && p.details != nil {
			t.columns = int64(p.details.SpareColumns)
		}
		targets = append(targets, t)
	}
	return targets
}

// place gives each column that has to move the roomiest target, and returns the bytes that found none.
// Other servers that are draining compete for the same places.
func (d *dryRun) place(i *inspection, targets []*target) (strandedBytes int64) {
	moving := make([]int64, len(i.contents.Members)) // the size of a member's columns, if it is leaving
	for _, p := range i.parts {
		if member := i.memberOn(p.server); member != 0 && (p.server == d.leaving || p.server.info.Draining) {
			moving[member] = p.columnBytes()
		}
	}
	own := i.memberOn(d.leaving)
	for _, group := range i.contents.Map.Groups(0) {
		d.pace(scanGroups / 64)
		if !hasColumnOn(group, own) {
			continue
		}
		open := slices.DeleteFunc(slices.Clone(targets), func(t *target) bool { return t.columns == 0 || hasColumnOn(group, t.member) })
		slices.SortStableFunc(open, func(a, b *target) int { return cmp.Compare(d.room[b.server], d.room[a.server]) })
		for c := range group {
			switch bytes := moving[group.Column(c).Member()]; {
			case bytes == 0:
			case len(open) == 0 || d.room[open[0].server] < bytes:
				strandedBytes += bytes
			default:
				d.room[open[0].server] -= bytes
				open[0].columns--
				open = open[1:]
			}
		}
	}
	return strandedBytes
}

// columnBytes estimates the memory that one of the part's columns takes. Pages
// that are shared here are taken to be shared where they go.
func (p *part) columnBytes() int64 {
	bytes := float64(wire.Rows * wire.PageBytes)
	if p.details != nil && p.details.Columns > 0 {
		bytes = float64(p.details.StoredBytes) / float64(p.details.Columns)
	}
	if info := &p.server.info; info.LogicalBytes > info.UsedBytes {
		bytes *= float64(info.UsedBytes) / float64(info.LogicalBytes)
	}
	return int64(bytes) + columnIndexBytes
}
