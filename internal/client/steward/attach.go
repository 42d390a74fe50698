package steward

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/sparse"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	// maxAutoK is the widest code that is chosen unasked.
	maxAutoK = 4
	// attachAttempts bounds the tries of an attach that meets another, or a lost reply.
	attachAttempts = 5
)

// retryError marks a failure that another try may not meet.
type retryError struct{ error }

func (e retryError) Unwrap() error { return e.error }

// Attachment says which volume to attach, and how.
type Attachment struct {
	Name      string
	ID        uint64 // unless 0, other volumes of the name are passed over
	SizeBytes int64  // if not 0, a missing volume is created
	K, M      int    // K = 0 chooses a code
	// Label is a new volume's. Accept, unless nil, can refuse one that exists, before any writer is fenced.
	Label  volmap.Label
	Accept func(label volmap.Label) error
	// Key, unless nil, encrypts the pages.
	Key      *[32]byte
	Takeover bool
	Force    bool
	// Resume, if not 0, is the lineage of a writer that is known to be dead. The
	// attach does not wait for its lease, and fails if another has come since.
	Resume uint64
	// Caretaker attaches a volume only if it is detached, and only for TakeCare. It
	// leaves it detached, and any other attach fences it.
	Caretaker bool
	// After, unless 0, is the epoch that a caretaker found wanting. It leaves a later one alone.
	After uint64
	// KeepSaved promises that no page is written. Nothing is then moved or rebuilt, and
	// servers keep the files that they have saved of the volume.
	KeepSaved bool
	// Shun is the addresses of servers to put nothing on.
	Shun     []wire.MAC
	Overflow Overflow
	// Writer names this client to others.
	Writer string
	// Traffic, unless nil, gives the counts that the servers pass on to `status`.
	Traffic func() message.Traffic
	// Queues is the number of lanes, and NewLane makes each.
	Queues  int
	NewLane func(shared *lane.Shared, queue int, label volmap.Label) *lane.Lane
	// Failed is called once if the volume ends before Detach. It must not block.
	Failed func(err error)
}

// claim is an epoch that this client has been granted, and the map that it found.
type claim struct {
	open        message.Open
	granted     parts
	generations map[uint64]uint64 // of those parts, by tenancy
	image       *sparse.Image     // nil for a new volume
	contents    volmap.Contents
	// priorUntil is when every earlier writer has stopped trusting its lease.
	priorUntil time.Duration
}

// wentBack reports whether a server has restored an older part than the map knows it to have had.
func (c *claim) wentBack(p part) bool {
	i := slices.IndexFunc(c.contents.Members, func(m volmap.Member) bool { return m.Tenancy == p.Tenancy })
	return i >= 0 && p.server.has(message.FeatureRejoin) && c.generations[p.Tenancy] < c.contents.Generations[i]
}

// Attach makes this client the volume's writer. It returns once I/O works.
func (c *Steward) Attach(a Attachment) (*Volume, error) {
	c.shunned = a.Shun
	for _, s := range c.servers {
		s.shunned = slices.Contains(a.Shun, s.mac)
	}
	if err := c.findServers(); err != nil {
		return nil, err
	}
	for attempt := 1; ; attempt++ {
		claim, err := c.claim(&a)
		if err == nil {
			return c.startVolume(&a, claim)
		}
		if !errors.As(err, &retryError{}) || attempt == attachAttempts {
			return nil, err
		}
		c.sleep(time.Duration(c.random.Int64N(int64(100 * time.Millisecond))))
		c.discover()
	}
}

func (c *Steward) claim(a *Attachment) (*claim, error) {
	var volumes []parts
	var err error
	if a.Takeover || a.Resume != 0 || a.Caretaker {
		volumes = c.survey(a.Name)
	} else if volumes, err = c.surveyIdle(a.Name, "detach it there, or use --takeover"); err != nil {
		return nil, err
	}
	volumes = slices.DeleteFunc(volumes, func(p parts) bool { return !p.established() || a.ID != 0 && p[0].ID != a.ID })
	claim := &claim{generations: map[uint64]uint64{}, open: message.Open{
		Client: c.newID(), Queues: uint8(a.Queues), Takeover: a.Takeover || a.Resume != 0,
		Name: message.NewText(a.Name), Writer: message.NewText(a.Writer), Caretaker: a.Caretaker,
	}}
	if len(volumes) == 0 {
		err = c.claimNew(a, claim)
	} else {
		err = c.claimExisting(a, claim, volumes)
	}
	if errors.Is(err, ErrNoQuorum) && claim.open.Epoch == 0 && a.mayReplace() && c.clearLost(a.Name) {
		err = c.claimNew(a, claim)
	}
	if err == nil {
		err = c.findSpilled(a, claim)
	}
	if err != nil && claim.open.Epoch != 0 {
		c.closeAll(message.Close{})
		c.reconnect()
	}
	return claim, err
}

// mayReplace reports whether the attach would create the volume if the servers had nothing of it.
func (a *Attachment) mayReplace() bool { return a.SizeBytes != 0 && a.Resume == 0 && a.ID == 0 }

// chooseCode returns the code for a new volume on some number of servers.
func chooseCode(a *Attachment, servers int) (k, m int, err error) {
	switch {
	case a.K+a.M > servers:
		return 0, 0, tooFew("redundancy %d+%d needs %d servers and %d answer: start more, or choose a narrower --redundancy",
			a.K, a.M, a.K+a.M, servers)
	case a.K != 0:
		return a.K, a.M, nil
	case servers < 2:
		return 0, 0, tooFew("one server cannot give redundancy: start another, or accept that with --redundancy 1+0")
	}
	return min(max(servers-2, 1), maxAutoK), 1, nil
}

func (c *Steward) claimNew(a *Attachment, claim *claim) error {
	if a.Resume != 0 {
		return retryError{fmt.Errorf("%w: %q, among the servers that answer", ErrNotFound, a.Name)}
	}
	if a.SizeBytes == 0 {
		return fmt.Errorf("%w: %q; give --size to create it, or see `memx status` for those that exist", ErrNotFound, a.Name)
	}
	servers := c.connected()
	usable := len(slices.DeleteFunc(slices.Clone(servers), func(s *server) bool { return s.shunned || s.info.Draining }))
	k, m, err := chooseCode(a, usable)
	if usable < len(servers) && err != nil {
		return retryError{fmt.Errorf("%w (servers that are draining do not count, nor for swap does this host's own)", err)}
	} else if err != nil {
		return retryError{err}
	}
	if err := a.checkOverflow(0, volmap.Contents{}); err != nil {
		return err
	}
	claim.open.ID, claim.open.Epoch, claim.open.Create, claim.open.Owner = c.newID(), 1, true, a.Label.Owner
	if contested := c.requestEpoch(a, claim, servers); contested {
		return retryError{fmt.Errorf("%w: another host is creating %q; try again", ErrHeld, a.Name)}
	}
	if len(claim.granted) < k+m {
		return retryError{tooFew("redundancy %d+%d needs %d servers and %d took the volume: the others are full or out of reach",
			k, m, k+m, len(claim.granted))}
	}
	root := volmap.Root{K: k, M: m, SizeBytes: a.SizeBytes, Label: a.Label}
	if a.Key != nil {
		root.Label.KeyCheck = a.secret(claim.open.ID, root).Check()
	}
	claim.contents = volmap.Contents{Root: root, Members: make([]volmap.Member, 1), Map: volmap.New(root)}
	return nil
}

func (c *Steward) claimExisting(a *Attachment, claim *claim, volumes []parts) error {
	volume, err := c.chooseVolume(a, volumes)
	if err != nil {
		return err
	}
	var servers []*server
	for _, each := range volume {
		servers = append(servers, each.server)
	}
	claim.open.ID, claim.open.Epoch = volume[0].ID, volume.latestEpoch().Epoch+1
	contested := c.requestEpoch(a, claim, servers)
	if len(claim.granted) > 0 {
		// The map is read again, now that its holders let nobody else change it.
		claim.image, claim.contents, err = c.readMapFor(a, claim.granted)
		claim.granted = slices.DeleteFunc(claim.granted, claim.wentBack)
	}
	if len(claim.granted) == 0 {
		err = errNoAnswer
	}
	if err == nil && (!a.Force || contested) {
		err = claim.granted.checkQuorum(claim.contents)
	}
	if err != nil && contested {
		err = fmt.Errorf("%w: another host is attaching %q; try again", ErrHeld, a.Name)
	}
	if err != nil {
		return retryError{err}
	}
	if a.Resume != 0 {
		claim.priorUntil = 0
	}
	return cmp.Or(a.checkLabel(claim.open.ID, claim.contents.Root), a.checkLineage(claim.contents.Root))
}

// readMapFor lets an attach by force do without the annex.
func (c *Steward) readMapFor(a *Attachment, volume parts) (*sparse.Image, volmap.Contents, error) {
	image, contents, err := c.readMap(volume)
	if a.Force && errors.Is(err, volmap.ErrNoAnnex) {
		err = nil
	}
	return image, contents, err
}

func (a *Attachment) checkLabel(id uint64, root volmap.Root) error {
	if a.Accept != nil {
		if err := a.Accept(root.Label); err != nil {
			return fmt.Errorf("volume %q exists, and %w", a.Name, err)
		}
	}
	return a.checkKey(id, root)
}

func (a *Attachment) checkLineage(root volmap.Root) error {
	if a.Resume != 0 && a.Resume != root.Lineage {
		return fmt.Errorf("%w: %q has been attached since", ErrCannotResume, a.Name)
	}
	return nil
}

// chooseVolume checks, before any writer is fenced, that the attach can succeed.
// A server that was away when a volume was removed still has its part, so a name
// can stand for several: the one with a quorum is the real one.
func (c *Steward) chooseVolume(a *Attachment, volumes []parts) (parts, error) {
	var chosen []parts
	var found volmap.Contents
	var failure error
	for _, volume := range volumes {
		_, contents, err := c.readMapFor(a, volume)
		if err == nil && (!a.Force || len(volumes) > 1) {
			err = volume.checkQuorum(contents)
		}
		if err == nil {
			chosen, found = append(chosen, volume), contents
		} else {
			failure = err
		}
	}
	if len(chosen) == 1 {
		if err := a.checkLabel(chosen[0][0].ID, found.Root); err != nil {
			return nil, err
		}
	}
	switch root := found.Root; {
	case len(chosen) == 0:
		return nil, retryError{failure}
	case len(chosen) > 1:
		return nil, fmt.Errorf("%d volumes are named %q, made while the network was split: stop the servers of all but one", len(chosen), a.Name)
	case a.Caretaker && (!chosen[0].unattended() || chosen[0].latestEpoch().LeaseMillis > 0):
		return nil, fmt.Errorf("%w: %q is not detached", ErrHeld, a.Name)
	case a.After != 0 && chosen[0].newest().Stamp.Epoch > a.After:
		return nil, fmt.Errorf("%w: %q has been attached meanwhile", ErrHeld, a.Name)
	case a.Resume != 0:
		return chosen[0], cmp.Or(a.checkLineage(root), a.checkOverflow(chosen[0][0].ID, found))
	case a.K != 0 && (a.K != root.K || a.M != root.M):
		return nil, fmt.Errorf("volume %q has redundancy %d+%d, which cannot be changed: leave --redundancy out", a.Name, root.K, root.M)
	case cmp.Or(a.Label.DeviceBytes, a.SizeBytes) > root.DeviceBytes():
		return nil, fmt.Errorf("volume %q exists with %d bytes: leave --size out, or grow it with `memx volume resize`", a.Name, root.DeviceBytes())
	}
	return chosen[0], a.checkOverflow(chosen[0][0].ID, found)
}

// requestEpoch asks servers for the claim's epoch, and reports whether another client stood in the way.
func (c *Steward) requestEpoch(a *Attachment, claim *claim, servers []*server) (contested bool) {
	together(&c.scheduler, servers, func(s *server) {
		opened, extension, err := decodeOpened(c.call(s, a.openRequest(claim.open).until(c.now+patience)))
		if err != nil {
			contested = contested || refused(err, wire.StatusHeld) || refused(err, wire.StatusFenced)
			return
		}
		claim.granted = append(claim.granted, part{server: s, Volume: message.Volume{
			ID: claim.open.ID, Name: claim.open.Name, Tenancy: opened.Tenancy, Stamp: opened.Stamp,
		}})
		claim.generations[opened.Tenancy] = extension.Generation
		claim.priorUntil = max(claim.priorUntil, c.now+time.Duration(opened.PriorMillis)*time.Millisecond)
	})
	return contested
}

// closeAll gives the volume up on every server, and returns how many confirmed.
func (c *Steward) closeAll(request message.Close) (confirmed int) {
	together(&c.scheduler, c.connected(), func(s *server) {
		if _, err := c.call(s, newRequest(wire.OpClose, request).until(c.now+patience)); err == nil {
			confirmed++
		}
	})
	return confirmed
}

// CancelAttach leaves the volume of an Attach that is under way, or has just
// returned, as the attach found it. Stop must follow.
func (c *Steward) CancelAttach() {
	if c.volume != nil {
		c.volume.retreat()
	}
}
