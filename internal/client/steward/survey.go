package steward

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/sparse"
	"github.com/memx/memx/internal/protocol/wire"
)

// leasePoll is the time between looks at a lease that may be about to lapse.
const leasePoll = 200 * time.Millisecond

// The reasons for which a volume cannot be had.
var (
	ErrNotFound     = errors.New("no such volume")
	ErrHeld         = errors.New("the volume is in use")
	ErrCannotResume = errors.New("the volume is not as its writer left it")
	ErrNoQuorum     = errors.New("too few of the volume's servers answer")
)

// part is what one server has of a volume.
type part struct {
	server *server
	message.Volume
}

// parts is what the servers that answered have of one volume.
type parts []part

func (p parts) newest() part {
	// Of equal copies, one on a server that keeps the annex is the more complete.
	annex := func(each part) uint64 { return each.server.info.Features & message.FeatureRejoin }
	return slices.MaxFunc(p, func(a, b part) int { return cmp.Or(a.Stamp.Compare(b.Stamp), cmp.Compare(annex(a), annex(b))) })
}

func (p parts) latestEpoch() part {
	return slices.MaxFunc(p, func(a, b part) int { return cmp.Compare(a.Epoch, b.Epoch) })
}

func (p parts) established() bool {
	return slices.ContainsFunc(p, func(each part) bool { return each.Established })
}

// reaches returns a test of whether a member is among the parts.
func (p parts) reaches(members []volmap.Member) func(member uint16) bool {
	present := make([]bool, len(members))
	for i, member := range members {
		present[i] = slices.ContainsFunc(p, func(each part) bool { return each.Tenancy == member.Tenancy })
	}
	return func(member uint16) bool { return present[member] }
}

// checkQuorum says whether the parts include enough holders to rule another writer out.
func (p parts) checkQuorum(contents volmap.Contents) error {
	for _, holders := range contents.Root.Holders {
		if have, need := holders.Count(p.reaches(contents.Members)), holders.AttachQuorum(contents.Root.M); have < need {
			return fmt.Errorf("%w: %d of the %d that keep the map of %q, and %d are needed to rule out a newer writer; "+
				"bring them back, or use --force at the risk of stale data and a second writer",
				ErrNoQuorum, have, len(holders), p[0].Name, need)
		}
	}
	return nil
}

// list returns one server's part of the volumes of one name, or with "", of all.
func (c *Steward) list(s *server, name string) (all []message.Volume, err error) {
	for list := (message.List{Name: message.NewText(name)}); ; list.After = all[len(all)-1].ID {
		body, err := c.call(s, newRequest(wire.OpList, list).until(c.now+patience))
		volumes := message.All[message.Volume](body)
		if len(volumes) == 0 || volumes[0].ID <= list.After {
			return all, err
		}
		all = append(all, volumes...)
	}
}

// unattended reports whether the last writer detached, so that a caretaker would fence nobody.
func (p parts) unattended() bool {
	latest := p.latestEpoch().Epoch
	return !slices.ContainsFunc(p, func(each part) bool { return each.Epoch == latest && !each.Unattended })
}

// survey lists the volumes of one name, or with "", all of them.
func (c *Steward) survey(name string) []parts {
	var all []part
	together(&c.scheduler, c.connected(), func(s *server) {
		volumes, _ := c.list(s, name) // one that does not answer has no part
		for _, volume := range volumes {
			all = append(all, part{s, volume})
		}
	})
	slices.SortStableFunc(all, func(a, b part) int { return cmp.Compare(a.ID, b.ID) })
	var volumes []parts
	for i, each := range all {
		if i == 0 || each.ID != all[i-1].ID {
			volumes = append(volumes, nil)
		}
		volumes[len(volumes)-1] = append(volumes[len(volumes)-1], each)
	}
	return volumes
}

// surveyIdle is survey, once no writer holds a lease on the name. It waits for
// the lease of a writer that has died, and fails on one that is renewed.
func (c *Steward) surveyIdle(name, remedy string) ([]parts, error) {
	renewals := map[uint64]uint64{}
	for {
		volumes, leased := c.survey(name), false
		for _, each := range slices.Concat(volumes...) {
			if each.Unattended {
				continue // a caretaker gives way
			}
			before, seen := renewals[each.Tenancy]
			if each.LeaseMillis > 0 && seen && each.Renewals != before && each.Established {
				return nil, fmt.Errorf("%w: %q is attached by %s; %s", ErrHeld, name, each.Writer, remedy)
			}
			renewals[each.Tenancy], leased = each.Renewals, leased || each.LeaseMillis > 0
		}
		if !leased {
			return volumes, nil
		}
		c.sleep(leasePoll)
	}
}

// readMap fetches the newest copy of the map among the parts.
func (c *Steward) readMap(volume parts) (*sparse.Image, volmap.Contents, error) {
	from := volume.newest()
	if from.Stamp == (message.Stamp{}) {
		return nil, volmap.Contents{}, fmt.Errorf("%w: none of those that keep the map of %q; "+
			"bring them back, or give the volume up with `memx volume rm`", ErrNoQuorum, from.Name)
	}
	image := &sparse.Image{}
	for read := (message.MapRead{ID: from.ID}); read.From < sparse.MaxBytes; {
		body, err := c.call(from.server, newRequest(wire.OpMapRead, read).until(c.now+patience))
		if err != nil {
			return nil, volmap.Contents{}, fmt.Errorf("read the map of %q from %s: %w", from.Name, from.server, errNoAnswer)
		}
		chunk, extents, ok := message.Cut[message.MapChunk](body)
		if !ok || chunk.Next <= read.From || image.Apply(extents) != nil {
			return nil, volmap.Contents{}, volmap.ErrDamaged
		}
		if chunk.Next == sparse.MaxBytes && read.From < sparse.AnnexOffset && from.server.has(message.FeatureRejoin) {
			chunk.Next = sparse.AnnexOffset
		}
		read.From = chunk.Next
	}
	contents, err := volmap.Decode(image)
	return image, contents, err
}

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
	together(&c.scheduler, slices.Concat(volumes...), func(p part) {
		_, failure := c.call(p.server, newRequest(wire.OpRemove, message.Remove{ID: p.ID, Force: force}).until(c.now+patience))
		if refused(failure, wire.StatusHeld) {
			err = fmt.Errorf("%w: %q has just been attached; detach it, or use --force", ErrHeld, name)
		} else if failure != nil {
			err = fmt.Errorf("server %s did not confirm the removal of %q: run the command again", p.server, name)
		}
	})
	return err
}
