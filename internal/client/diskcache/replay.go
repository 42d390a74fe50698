package diskcache

import (
	"errors"
	"fmt"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/layer"
	"github.com/memx/memx/internal/client/steward"
)

// ErrLogNeeded means that a disk lacks writes, and their log cannot be had.
var ErrLogNeeded = errors.New("the disk needs its write-back log")

var errOtherDisk = errors.New("the log is another disk's")

// recover makes the disk whole. It does not change the state, so a recovery
// that is interrupted is simply done again.
func (c *Cache) recover() error {
	var err error
	if from := c.state; from.Dirty {
		if err = errOtherDisk; from.Identity == c.identity() || c.config.IsCopy {
			err = layer.Unlocked(&c.mu, func() error { return c.replay(&from) })
		}
	}
	gone := outOfReach(err) || errors.Is(err, steward.ErrNotFound) || errors.Is(err, layer.ErrLogLost) || errors.Is(err, errOtherDisk)
	switch {
	case gone && c.config.LogLost && c.config.Resume == 0:
		c.config.Logger.Error("the last writes to the disk are lost with its log: check its filesystem", "disk", c.config.Name, "reason", err)
	case gone && c.config.Resume != 0:
		return fmt.Errorf("%w, which is out of reach", ErrLogNeeded)
	case errors.Is(err, errOtherDisk):
		return fmt.Errorf("%q says that a disk was not detached, and %q is another file or disk, or has changed in size: give that one; "+
			"or, for an exact copy of it, use --force; or give its last writes up with --log-lost (%w)", c.config.StateName, c.config.Name, ErrLogNeeded)
	case gone:
		return fmt.Errorf("%w: %q was not detached, and its last writes are only on the servers, so leave it as it is; %s; or accept the loss with --log-lost",
			ErrLogNeeded, c.config.Name, remedy(err))
	case err != nil:
		return err
	}
	if err := layer.Unlocked(&c.mu, c.config.Disk.Sync); err != nil {
		return fmt.Errorf("sync %q: %w", c.config.Name, err)
	}
	return nil
}

// remedy stands in for those of a plain volume, which do not apply.
func remedy(err error) string {
	switch {
	case errors.Is(err, steward.ErrNoQuorum):
		return "too few of them answer, so bring them back, or replay what the rest have with --force"
	case errors.Is(err, layer.ErrLogLost), errors.Is(err, lane.ErrTimeout):
		return "too many of them are away or have lost their part, so bring those back"
	case errors.Is(err, steward.ErrNotFound):
		return "none that answers has them, so check the volume's name, and start the servers with their --state-dir or --spill-dir"
	}
	return "none answers, so start them, with their --state-dir or --spill-dir"
}

func (c *Cache) replay(from *state) error {
	volume, err := c.config.Cluster.Attach(from.Volume)
	if err != nil {
		return err
	}
	defer func() { _ = volume.Abandon() }() // a log is never purged
	if label := volume.Label(); ringOn(volume, 0).SpanPages == 0 {
		return fmt.Errorf("%w: its volume is not one", layer.ErrLogLost)
	} else if label.DeviceBytes > c.config.SizeBytes {
		return fmt.Errorf("the log is that of a disk of %d bytes, and %q has %d: give that disk", label.DeviceBytes, c.config.Name, c.config.SizeBytes)
	}
	ring, pages := ringOn(volume, from.Salt), 0
	memory := layer.NewPages(ring.RecordPages())
	for h := (layer.Header{Position: from.Tail}); ; h.Position = ring.Next(&h) {
		found, err := ring.ReadHeader(layer.Page(memory, 0), &h)
		if !found {
			if err == nil {
				c.config.Logger.Info("replayed the log", "disk", c.config.Name, "pages", pages)
			}
			return err
		}
		if err := c.replayRecord(&ring, &h, memory); err != nil {
			return err
		}
		pages += len(h.Entries)
	}
}

func (c *Cache) replayRecord(ring *layer.Log, h *layer.Header, memory []byte) error {
	count := int64(len(h.Entries))
	if count > layer.Count(memory) {
		return fmt.Errorf("%w: a record has %d pages", layer.ErrLogLost, count)
	}
	if _, err := ring.Store.ReadAt(memory[:count*layer.PageBytes], ring.Slot(ring.First(h))*layer.PageBytes); err != nil {
		return layer.AsLogLost(err)
	}
	for first := int64(0); first < count; {
		end := first + 1
		for end < count && h.Entries[end] == h.Entries[end-1]+1 {
			end++
		}
		if last := max(h.Entries[first], h.Entries[end-1]); last >= uint64(c.config.SizeBytes/layer.PageBytes) {
			return fmt.Errorf("%w: a record is for page %d", layer.ErrLogLost, last)
		}
		if _, err := c.config.Disk.WriteAt(memory[first*layer.PageBytes:end*layer.PageBytes], int64(h.Entries[first])*layer.PageBytes); err != nil {
			return fmt.Errorf("write to %q: %w", c.config.Name, err)
		}
		first = end
	}
	return nil
}
