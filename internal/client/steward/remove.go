package steward

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// removeAttempts bounds the rounds against a writer that creates its parts again.
const removeAttempts = 4

// Remove deletes the volumes of a name from every server that answers. Accept, unless
// nil, is told the owner of each, and can refuse it all.
func (c *Steward) Remove(name string, force bool, accept func(owner uint64) error) error {
	err := c.findServers()
	if err != nil {
		return err
	}
	var volumes []parts
	remedy := "detach it there, or use --force"
	if accept != nil { // it makes way for an attach
		remedy = "detach it there, or use --takeover"
	}
	if force {
		volumes = c.survey(name)
	} else if volumes, err = c.surveyIdle(name, remedy); err != nil {
		return err
	}
	if len(volumes) == 0 {
		return fmt.Errorf("%w: %q; `memx status` lists the volumes", ErrNotFound, name)
	}
	for _, volume := range volumes {
		if accept == nil || !volume.established() {
			continue
		}
		if err := accept(slices.MaxFunc(volume, func(a, b part) int { return cmp.Compare(a.Owner, b.Owner) }).Owner); err != nil {
			return fmt.Errorf("volume %q exists, and %w", name, err)
		}
	}
	for _, volume := range volumes {
		if err := c.removeVolume(volume, force); err != nil {
			return err
		}
	}
	return nil
}

// removeVolume returns once no server that answers lists the volume. It looks for the servers
// again, since a slow one may have been missed, and a writer may have made a new part meanwhile.
func (c *Steward) removeVolume(volume parts, force bool) error {
	id, name := volume[0].ID, volume[0].Name.String()
	record := message.Removed{ID: id, Epoch: message.EveryEpoch}
	final := force
	if !force {
		record.Epoch, final = volume.latestEpoch().Epoch, c.rulesOutWriter(volume)
	}
	if !final && volume.established() {
		c.log.Warn("too few servers answer to rule out a writer, so those that are away keep their parts: "+
			"remove the volume again when they are back", "volume", name)
	}
	for range removeAttempts {
		if err := c.removeParts(volume, force); err != nil {
			return err
		}
		if final {
			c.recordRemoval(c.connected(), record)
		}
		c.discover()
		left := slices.DeleteFunc(c.survey(name), func(p parts) bool { return p[0].ID != id })
		if len(left) == 0 {
			return nil
		}
		volume = left[0]
	}
	return fmt.Errorf("the writer of %q, %s, keeps creating it again: stop that process, and run the command again", name, volume[0].Writer)
}

// removeParts fails unless every server with a part confirms.
func (c *Steward) removeParts(volume parts, force bool) error {
	var held, missed error
	together(&c.scheduler, volume, func(p part) {
		_, err := c.call(p.server, newRequest(wire.OpRemove, message.Remove{ID: p.ID, Force: force}).until(c.now+closeAttempts*patience))
		if refused(err, wire.StatusHeld) {
			held = fmt.Errorf("%w: %q has just been attached; detach it, or use --force", ErrHeld, p.Name)
		} else if err != nil {
			missed = fmt.Errorf("server %s did not confirm the removal of %q: run the command again", p.server, p.Name)
		}
	})
	return cmp.Or(held, missed)
}

// rulesOutWriter reports whether no writer can be left once the parts, none of them leased, are gone.
// An attach quorum shows that. So do fewer, if they saw the last writer detach and every attach needs one of them.
func (c *Steward) rulesOutWriter(volume parts) bool {
	_, contents, err := c.readMap(volume)
	if err != nil {
		return false
	}
	detached := volume.unattended() && volume.newest().Stamp.Epoch == volume.latestEpoch().Epoch
	for _, holders := range contents.Root.Holders {
		have, quorum := holders.Count(volume.reaches(contents.Members)), holders.AttachQuorum(contents.Root.M)
		if have < quorum && (!detached || len(holders)-have >= quorum) {
			return false
		}
	}
	return true
}

// recordRemoval has servers remember that a volume is gone, for those that are away.
func (c *Steward) recordRemoval(servers []*server, record message.Removed) {
	together(&c.scheduler, servers, func(s *server) {
		if s.has(message.FeatureHealth) {
			_, _ = c.call(s, newRequest(wire.OpRemoved, record).until(c.now+patience)) // one record is enough
		}
	})
}

// dropRemoved asks each server about the volumes of which it has no part. Those that were
// removed are left out, and the servers that still have parts of them are told.
func (c *Steward) dropRemoved(volumes []parts, servers []*server) []parts {
	epochs := map[uint64]uint64{}
	together(&c.scheduler, servers, func(s *server) {
		var questions []message.Removed
		for _, volume := range volumes {
			if s.has(message.FeatureHealth) && volume.on(s) == nil {
				questions = append(questions, message.Removed{ID: volume[0].ID})
			}
		}
		for _, record := range c.askRemoved(s, questions) {
			epochs[record.ID] = max(epochs[record.ID], record.Epoch)
		}
	})
	return slices.DeleteFunc(volumes, func(volume parts) bool {
		record := message.Removed{ID: volume[0].ID, Epoch: epochs[volume[0].ID]}
		if record.Epoch == 0 || volume.latestEpoch().Epoch > record.Epoch {
			return false
		}
		c.removeRemains(volume, record)
		return true
	})
}

func (c *Steward) askRemoved(s *server, questions []message.Removed) (records []message.Removed) {
	for len(questions) > 0 {
		body, count := message.Fit(questions)
		reply, err := c.call(s, (&request{Call: wire.Call{Op: wire.OpRemoved, Body: body}}).until(c.now+patience))
		if err != nil {
			break
		}
		records, questions = append(records, message.All[message.Removed](reply)...), questions[count:]
	}
	return records
}

// removeRemains deletes the parts that a record covers. The next survey finds any that stay.
func (c *Steward) removeRemains(volume parts, record message.Removed) {
	together(&c.scheduler, volume, func(p part) {
		r := newRequest(wire.OpRemoved, record)
		if !p.server.has(message.FeatureHealth) {
			r = newRequest(wire.OpRemove, message.Remove{ID: record.ID, Epoch: record.Epoch, Force: true})
		}
		_, _ = c.call(p.server, r.until(c.now+patience))
	})
}
