package steward

import (
	"errors"
	"slices"
	"time"

	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/wire"
)

// When every server restarts empty under a writer, it offers them the volume before it finds
// that the map is lost. The empty parts that it leaves would bar the name for ever. But such
// parts also stand for a volume whose servers are only away, and which must not be replaced
// by zeros. So they go only on proof: each server that had the volume answers, and has lost it.

// IsMapLost reports whether a volume has failed since its servers lost its map. Delete then still works.
func IsMapLost(err error) bool { return errors.Is(err, errMapLost) }

// clearLost removes the volumes of a name if nothing is left of any of them, and reports whether it did.
func (c *Steward) clearLost(name string) bool {
	found := c.takeCensus(name)
	c.fetchDetails(found.volumes)
	for _, volume := range found.volumes {
		if volume.established() && !c.isLost(volume, found) {
			return false
		}
	}
	for _, volume := range found.volumes {
		var lease time.Duration
		for _, each := range volume {
			lease = max(lease, time.Duration(each.LeaseMillis)*time.Millisecond)
		}
		c.sleep(lease)
		if c.removeParts(volume, false) != nil {
			return false
		}
	}
	if len(found.volumes) > 0 {
		c.log.Warn("every server of the volume has restarted without it, so its data is lost and it is created anew", "volume", name)
	}
	return len(found.volumes) > 0
}

func (c *Steward) isLost(volume parts, found *census) bool {
	if slices.ContainsFunc(volume, func(p part) bool { return p.details != nil && p.details.Columns > 0 }) {
		return false
	}
	if volume.newest().Stamp.Epoch == 0 {
		return holdersAnswer(volume, found)
	}
	_, contents, err := c.readMap(volume)
	return err == nil && c.mapIsLost(volume, found, contents)
}

// holdersAnswer reports whether the writer has named the holders, and they all answer.
func holdersAnswer(volume parts, found *census) bool {
	var holders []wire.MAC
	for _, each := range volume {
		if each.details != nil {
			holders = append(holders, each.details.Health.HolderAddresses()...)
		}
	}
	return len(holders) > 0 && !slices.ContainsFunc(holders, func(mac wire.MAC) bool { return !found.answers(mac) })
}

// mapIsLost judges by the copy of the map that the writer gave to a server that had restarted.
func (c *Steward) mapIsLost(volume parts, found *census, contents volmap.Contents) bool {
	reaches := volume.reaches(contents.Members)
	answers := make([]bool, len(contents.Members))
	for i, member := range contents.Members {
		answers[i] = reaches(uint16(i)) || found.answers(member.MAC)
	}
	isAway := func(member uint16) bool { return !answers[member] }
	if contents.Root.Holders[0].Count(reaches) > 0 || slices.ContainsFunc(slices.Concat(contents.Root.Holders...), isAway) {
		return false
	}
	for _, group := range contents.Map.Groups(0) {
		c.pace(scanGroups)
		for _, column := range group.Columns() {
			if member := column.Member(); group.Spilled() || member != 0 && (isAway(member) || reaches(member)) {
				return false
			}
		}
	}
	return true
}
