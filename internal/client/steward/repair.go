package steward

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	// absentAfter is the silence that makes a server worth an attach. The caretaker then
	// waits for the same verdict as a writer does.
	absentAfter = 5 * time.Second
	// verdictTime bounds that wait.
	verdictTime = time.Minute
	// checkInterval paces the checks, each of which asks every server.
	checkInterval = 50 * time.Millisecond
)

// Care says whose volumes to check, and how to repair one.
type Care struct {
	// Server is a name or an address.
	Server string
	// Tend has another Steward make an attachment, call Repair, and then call
	// done from any goroutine. It is called for one volume at a time, and must not wait.
	Tend func(a Attachment, done func(err error))
}

// Check tells a server how the volumes that it asks about are, and has those repaired that
// can be. It returns when the server asks about no more.
func (c *Steward) Check(care Care) error {
	s, err := c.findServer(care.Server)
	if err != nil {
		return err
	}
	check, err := c.giveVerdict(s, message.Verdict{})
	for err == nil && check.ID != 0 {
		current := check
		health, repair := c.judge(s, current)
		check, err = c.giveVerdict(s, message.Verdict{ID: current.ID, Health: health})
		if repair != nil && err == nil {
			c.tend(care, *repair)
			check, err = c.giveVerdict(s, message.Verdict{})
		}
		c.sleep(checkInterval)
	}
	return err
}

func (c *Steward) giveVerdict(s *server, verdict message.Verdict) (message.Check, error) {
	check, err := decode[message.Check](c.call(s, newRequest(wire.OpCheck, verdict).until(c.now+closeAttempts*patience)))
	if err != nil {
		return check, fmt.Errorf("ask server %s what to check: %w", s, err)
	}
	return check, nil
}

// judge returns a volume's health, and the attachment that should repair it now, or nil.
func (c *Steward) judge(own *server, check message.Check) (health message.Health, repair *Attachment) {
	found := c.inspectNamed(check.Name.String(), nil)
	index := slices.IndexFunc(found.inspections, func(i *inspection) bool { return i.parts[0].ID == check.ID })
	if index < 0 || !found.inspections[index].hasMap() {
		return health, nil
	}
	i := found.inspections[index]
	health = i.report.health()
	var holders []wire.MAC
	for _, member := range slices.Concat(i.contents.Root.Holders...) {
		holders = append(holders, i.contents.Members[member].MAC)
	}
	setHolders(&health, holders)
	health.Pending = i.repairable
	if c.expectsServer(own, i, found.census, check.Booting) {
		health.Obstacle, health.Pending = message.ObstacleNone, true
		return health, nil
	}
	if !i.repairable || !check.MayRepair {
		return health, nil
	}
	return health, &Attachment{Name: check.Name.String(), ID: check.ID, Caretaker: true, After: i.newest().Stamp.Epoch}
}

// expectsServer reports whether an absent member may well be back in a moment: the server that
// asked has heard it lately, or has itself just started and not heard it yet.
func (c *Steward) expectsServer(own *server, i *inspection, found *census, booting bool) bool {
	silent := slices.DeleteFunc(i.absentAddresses(), found.answers)
	if len(silent) == 0 {
		return false
	}
	peers, err := c.listPeers(own)
	return err != nil || slices.ContainsFunc(silent, func(mac wire.MAC) bool {
		p := findPeer(peers, mac)
		return p == nil && booting || p != nil && silence(p) < absentAfter
	})
}

func (c *Steward) tend(care Care, a Attachment) {
	var ended bool
	var failure error
	care.Tend(a, func(err error) {
		c.post(func() { ended, failure = true, err })
	})
	c.await(func() bool { return ended })
	// Another caretaker, or a writer, is as good.
	if failure != nil && !errors.Is(failure, ErrHeld) && !errors.Is(failure, lane.ErrFenced) {
		c.log.Warn("the repair of a volume failed, and will be tried again", "volume", a.Name, "error", failure)
	}
}

// planRepair says whether a caretaker could improve a volume that has no writer, or else why not.
func (c *Steward) planRepair(i *inspection, servers []*server) (repairable bool, obstacle message.Obstacle) {
	health := i.report.health()
	switch healthy := health.State() == "healthy"; {
	case healthy && len(i.absent) == 0:
		return false, message.ObstacleNone
	case !i.unattended():
		obstacle = message.ObstacleVanished
	case !i.hasMap() || i.checkQuorum(i.contents) != nil:
		obstacle = message.ObstacleQuorum
	case !c.canRebuild(i, servers) && (!healthy || !i.canMendHolders(servers)):
		if health.Degraded > 0 {
			obstacle = message.ObstacleRoom
		}
	case i.contents.Root.Label.Encrypted() && slices.ContainsFunc(i.parts, func(p part) bool { return p.details != nil && p.details.TornRows > 0 }):
		// Without the key, a page that is solved from a torn row cannot be told from the right one.
		obstacle = message.ObstacleKey
	default:
		return true, message.ObstacleNone
	}
	if health.State() == "healthy" {
		return false, message.ObstacleNone
	}
	return false, obstacle
}

// memberOn returns the index of the member that a server is, or 0.
func (i *inspection) memberOn(s *server) uint16 {
	p := i.on(s)
	if p == nil {
		return 0
	}
	return uint16(max(slices.IndexFunc(i.contents.Members, func(m volmap.Member) bool { return m.Tenancy == p.Tenancy }), 0))
}

// takesColumns is member.spare for a server, as far as it shows without an attach.
func (i *inspection) takesColumns(s *server) bool {
	if p := i.on(s); p != nil && p.details != nil && p.details.SpareColumns == 0 {
		return false
	}
	return !s.info.Draining && s.info.Pressure == message.PressureNone && s.info.Load < wire.LoadFull
}

// canRebuild reports whether some degraded group has a server to go to: one with room, and with no good column of it.
func (c *Steward) canRebuild(i *inspection, servers []*server) bool {
	takers, takes := 0, make([]bool, len(i.contents.Members))
	for _, s := range servers {
		if i.takesColumns(s) {
			takers++
			takes[i.memberOn(s)] = true
		}
	}
	for index, group := range i.contents.Map.Groups(0) {
		c.pace(scanGroups)
		if group.Spilled() || i.contents.Map.MostMissing(index, i.reaches) > i.contents.Root.M {
			continue
		}
		good, free := 0, takers
		for place := range group {
			column := group.Column(place)
			if !i.reaches(column.Member()) {
				continue
			}
			if i.contents.Map.Lagging(index).Has(place) {
				return true // it only has some rows to catch up on
			}
			if column.IsStale() {
				continue
			}
			good++
			if takes[column.Member()] {
				free--
			}
		}
		if good < len(group) && free > 0 {
			return true
		}
	}
	return false
}

// canMendHolders reports whether a holder is absent, and either another server could keep the map,
// or only dropping it from the holders would leave a quorum after one more loss.
func (i *inspection) canMendHolders(servers []*server) bool {
	holders, m := i.contents.Root.Holders[len(i.contents.Root.Holders)-1], i.contents.Root.M
	present := slices.DeleteFunc(slices.Clone(holders), func(member uint16) bool { return !i.reaches(member) })
	if len(present) == len(holders) {
		return false
	}
	if len(present) == holders.AttachQuorum(m) && len(present) > present.AttachQuorum(m) {
		return true
	}
	return slices.ContainsFunc(servers, func(s *server) bool { return !s.info.Draining && !slices.Contains(holders, i.memberOn(s)) })
}

// Repair rebuilds a volume that was attached as its caretaker, and detaches it. It first
// waits until each server that the volume needs has joined or is given up, as a writer would.
func (v *Volume) Repair() error {
	v.awaitUntil(v.now+verdictTime, func() bool {
		return v.failure != nil || !slices.ContainsFunc(v.members, func(m *member) bool { return m.state == lane.Away })
	})
	return v.TakeCare()
}
