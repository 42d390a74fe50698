package steward

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	// doubtTime is how long `status` waits for a writer to notice a server that does not answer.
	doubtTime = 2 * time.Second
	// A writer's report counts while this much of the lease that came with it is left.
	freshLease = message.Lease - 3*pingInterval
)

// inspection is one volume, as a client that has not attached it sees it.
type inspection struct {
	parts
	report VolumeReport
	// These are zero if the map is out of reach.
	contents volmap.Contents
	reaches  func(member uint16) bool
	// absent are the members out of reach that have a column or keep the map.
	absent []volmap.Member
	// repairable says that a caretaker has something to do, and somewhere to put it.
	repairable bool
}

// findings is a census with an inspection of each volume that exists.
type findings struct {
	*census
	inspections []*inspection
	peers       []message.Peer
}

// inspectAll asks again while a server may only be slow: once in any case, and then for as
// long as a writer says that it reaches one which does not answer here.
func (c *Steward) inspectAll() (*findings, error) {
	if err := c.findServers(); err != nil {
		return nil, err
	}
	found := c.inspectNamed("", nil)
	deadline := c.now + doubtTime
	for again := found.suspectsSlowServer(); again && c.now < deadline; {
		c.discover()
		found = c.inspectNamed("", found.inspections)
		again = slices.ContainsFunc(found.inspections, func(i *inspection) bool { return i.writerKnowsBetter() != nil })
	}
	if len(found.answered) == 0 {
		return nil, fmt.Errorf("the servers %s have stopped answering: try again, or see `memx doctor`", c.config.Place)
	}
	return found, nil
}

func (f *findings) suspectsSlowServer() bool {
	return len(f.answered) == 0 ||
		slices.ContainsFunc(f.inspections, func(i *inspection) bool { return len(i.absent) > 0 || !i.hasMap() }) ||
		slices.ContainsFunc(f.peers, func(p message.Peer) bool { return silence(&p) < absentAfter && !f.answers(p.MAC) })
}

// inspectNamed inspects the volumes of one name, or with "", all. It reuses the maps of earlier inspections.
func (c *Steward) inspectNamed(name string, earlier []*inspection) *findings {
	found := &findings{census: c.takeCensus(name)}
	found.volumes = slices.DeleteFunc(found.volumes, func(p parts) bool { return !p.established() })
	c.fetchDetails(found.volumes)
	if name == "" {
		found.peers = c.gatherPeers(found.answered)
	}
	byID := map[uint64]*inspection{}
	for _, before := range earlier {
		byID[before.parts[0].ID] = before
	}
	for _, volume := range found.volumes {
		i := &inspection{parts: volume}
		if before := byID[volume[0].ID]; before != nil && before.newest().Stamp == volume.newest().Stamp {
			i.contents = before.contents
		}
		found.inspections = append(found.inspections, i)
	}
	together(&c.scheduler, found.inspections, func(i *inspection) { c.inspect(i, found.answered) })
	return found
}

func (c *Steward) inspect(i *inspection, servers []*server) {
	i.report = i.describe()
	// A live writer may change the map between two chunks.
	for tries := 0; tries < 2 && !i.hasMap(); tries++ {
		_, contents, err := c.readMap(i.parts)
		if err == nil {
			i.contents = contents
		} else if errors.Is(err, ErrNoQuorum) {
			break
		}
	}
	if i.hasMap() {
		i.reaches = i.parts.reaches(i.contents.Members)
		c.assess(&i.report, i.contents, i.reaches)
		i.absent = c.absentMembers(i)
	}
	if !i.leased() {
		i.repairable, i.report.Obstacle = c.planRepair(i, servers)
	}
}

func (i *inspection) hasMap() bool { return i.contents.Map != nil }

func (c *Steward) absentMembers(i *inspection) (absent []volmap.Member) {
	needed := make([]bool, len(i.contents.Members))
	for _, member := range slices.Concat(i.contents.Root.Holders...) {
		needed[member] = true
	}
	for _, group := range i.contents.Map.Groups(0) {
		c.pace(scanGroups)
		for column := range group {
			needed[group.Column(column).Member()] = true
		}
	}
	for index, member := range i.contents.Members {
		if needed[index] && member.Tenancy != 0 && !i.reaches(uint16(index)) {
			absent = append(absent, member)
		}
	}
	return absent
}

// writersHealth returns what a writer has just reported, or nil.
func (i *inspection) writersHealth() *message.Health {
	freshest := slices.MaxFunc(i.parts, func(a, b part) int { return int(a.LeaseMillis) - int(b.LeaseMillis) })
	if freshest.details == nil || !freshest.details.ByWriter || time.Duration(freshest.LeaseMillis)*time.Millisecond < freshLease {
		return nil
	}
	return &freshest.details.Health
}

// writerKnowsBetter returns the writer's report if it reaches servers that did not answer here, and else nil.
func (i *inspection) writerKnowsBetter() *message.Health {
	health, own := i.writersHealth(), i.report.health()
	if health == nil || i.hasMap() && len(i.absent) == 0 {
		return nil
	}
	if state := health.State(); state == own.State() || state == "unavailable" || own.State() == "healthy" {
		return nil
	}
	return health
}

// fetchDetails fills in the parts' details, where their servers have any.
func (c *Steward) fetchDetails(volumes []parts) {
	var servers []*server
	byServer := map[*server][]*part{}
	for _, volume := range volumes {
		for i := range volume {
			if s := volume[i].server; s.has(message.FeatureHealth) {
				if byServer[s] == nil {
					servers = append(servers, s)
				}
				byServer[s] = append(byServer[s], &volume[i])
			}
		}
	}
	together(&c.scheduler, servers, func(s *server) {
		for batch := range slices.Chunk(byServer[s], message.MaxDetails) {
			if c.fetchBatch(s, batch) != nil {
				return
			}
		}
	})
}

func (c *Steward) fetchBatch(s *server, batch []*part) error {
	r := groupRequest(wire.OpDetails, 0)
	for _, p := range batch {
		r.Body = message.Append(r.Body, p.ID)
	}
	body, err := c.call(s, r.until(c.now+patience))
	for _, details := range message.All[message.Details](body) {
		if i := slices.IndexFunc(batch, func(p *part) bool { return p.ID == details.ID }); i >= 0 {
			batch[i].details = &details
		}
	}
	return err
}
