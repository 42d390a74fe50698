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
	// details is nil until fetchDetails, and for a server of the first release.
	details *message.Details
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

// on returns a server's part, or nil.
func (p parts) on(s *server) *part {
	if i := slices.IndexFunc(p, func(each part) bool { return each.server == s }); i >= 0 {
		return &p[i]
	}
	return nil
}

// leased reports whether any server counts on a writer or a caretaker.
func (p parts) leased() bool {
	return slices.ContainsFunc(p, func(each part) bool { return each.LeaseMillis > 0 })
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

// census is what the servers said when they were asked for their volumes.
type census struct {
	volumes []parts
	// answered are the servers whose lists came whole, so that they have no other part.
	answered []*server
}

func (n *census) answers(mac wire.MAC) bool {
	return slices.ContainsFunc(n.answered, func(s *server) bool { return s.mac == mac })
}

// survey lists the volumes of one name, or with "", all of them.
func (c *Steward) survey(name string) []parts { return c.takeCensus(name).volumes }

// takeCensus leaves out what remains of volumes that were removed.
func (c *Steward) takeCensus(name string) *census {
	var all []part
	var answered []*server
	together(&c.scheduler, c.connected(), func(s *server) {
		volumes, err := c.list(s, name)
		if err == nil {
			answered = append(answered, s)
		}
		for _, volume := range volumes {
			all = append(all, part{server: s, Volume: volume})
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
	return &census{c.dropRemoved(volumes, answered), answered}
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
