package steward

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/overflow"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
)

// startTime bounds the wait for the holders to take the map under the new epoch.
// It starts again with each chunk that one of them takes.
const startTime = 5 * time.Second

// The ways in which a volume ends.
var (
	ErrDetached = errors.New("the volume is detached")
	errMapLost  = fmt.Errorf("too many of the servers that keep the volume's map have lost it: attach with --force to save what is left (%w)", syscall.EIO)
)

// Volume is an attached volume. Its exported methods that wait must be called from a task.
type Volume struct {
	*Steward
	// Shared and Lanes do not change once Attach has returned.
	Shared  *lane.Shared
	Lanes   []*lane.Lane
	Created bool
	Lineage uint64

	attachment Attachment
	open       message.Open
	root       volmap.Root
	members    []*member // by index in the map
	journal    journal
	quorums    []volmap.Holders // every set that a commit or a lease needs now
	learners   volmap.Holders   // members that are being brought up to date to become holders
	rootBusy   bool
	failure    error

	established bool // the map has been committed under this epoch
	admitted    bool
	priorUntil  time.Duration
	round       uint64      // raised to have every member pinged at once
	probe       atomic.Bool // a lane asks for a round
	changes     uint64      // raised when a member's state changes
	shifts      uint64      // raised when one wants other columns than before
	moves       uint64      // counts the columns and groups that have been moved
	strays      uint64      // raised when a group may not be where it belongs
	abandonedAt time.Duration
	evicting    bool
	busy        map[uint32]bool
	progress    message.Progress
	assessment  message.Health

	overflow                    *overflow.Disk // nil if there is none
	spilling, spillFailed, slow bool
}

func (c *Steward) startVolume(a *Attachment, claim *claim) (*Volume, error) {
	v := &Volume{
		Steward: c, attachment: *a, open: claim.open, root: claim.contents.Root, Created: claim.image == nil,
		priorUntil: claim.priorUntil, abandonedAt: -rebuildRetry, busy: map[uint32]bool{}, overflow: a.Overflow.Disk,
	}
	c.volume, v.open.Won, v.open.Create = v, true, true
	groupBytes := claim.contents.Map.GroupBytes()
	v.open.LogGroups, v.open.Owner = uint32((v.root.Label.LogBytes+groupBytes-1)/groupBytes), v.root.Label.Owner
	v.Shared = &lane.Shared{VolumeID: v.open.ID, Map: claim.contents.Map, Supervisor: supervisor{v}, Versions: &c.versions, Overflow: v.overflow, NewSealer: v.newSealer}
	for _, record := range claim.contents.Members {
		v.addMember(record)
	}
	for i, generation := range claim.contents.Generations {
		v.members[i].generation = generation
	}
	for i, referred := range v.referredMembers() {
		v.members[i].usedAtAttach = referred
	}
	for _, each := range claim.granted {
		if m := v.memberOf(each.Tenancy); m != nil {
			m.name = each.server.info.Name
		}
	}
	v.startJournal(claim)
	v.publishMembers()
	for queue := range a.Queues {
		v.Lanes = append(v.Lanes, a.NewLane(v.Shared, queue, v.root.Label))
	}
	tasks := []func(){v.serveAll, v.admit, v.monitor, v.keepHolders, v.keepAssessing}
	if !a.Caretaker && !a.KeepSaved {
		tasks = append(tasks, v.keepCreating, v.keepRedundancy, v.keepEvicting, v.keepDropping, v.keepBalance)
	}
	for _, body := range tasks {
		c.spawn(body)
	}
	if err := v.awaitStart(); err != nil {
		v.retreat()
		return nil, err
	}
	return v, nil
}

// retreat undoes an attach that no I/O has gone through.
func (v *Volume) retreat() {
	if v.end(ErrDetached); v.Created {
		_ = v.removeEverywhere() // what is left is purged in time
	} else {
		v.closeAll(message.Close{Keep: true})
	}
}

// awaitStart waits until the map is committed under the new epoch, the earlier
// writer has stopped, and the rows that it tore have been seen to.
func (v *Volume) awaitStart() error {
	ready := func() bool { return v.failure != nil || v.leased() }
	for progress := -1; !v.awaitUntil(max(v.now, v.priorUntil)+startTime, ready); progress = v.journal.writes {
		if progress == v.journal.writes {
			return fmt.Errorf("%w: they stopped while %q was being attached; check them and try again", ErrNoQuorum, v.attachment.Name)
		}
	}
	v.awaitUntil(v.now+startTime, func() bool {
		return v.failure != nil || !slices.ContainsFunc(v.members, func(m *member) bool { return m.mending })
	})
	if errors.Is(v.failure, lane.ErrFenced) {
		return fmt.Errorf("%w: another host attached %q at the same time", ErrHeld, v.attachment.Name)
	}
	return v.failure
}

// admit lets I/O begin. It first gives every server the time to join, since work
// that found one missing would do without its columns, or its copy of the map.
func (v *Volume) admit() {
	if slices.ContainsFunc(v.members, func(m *member) bool { return m.state == lane.Away && v.byMAC[m.MAC] == nil }) {
		v.discover() // the map names a server that has not been heard, perhaps only through loss
	}
	v.awaitUntil(v.now+patience, func() bool {
		return !slices.ContainsFunc(v.servers, func(s *server) bool { return v.memberAt(s) == nil })
	})
	v.spawn(v.keepJournal)
	v.await(func() bool { return v.established })
	v.round++ // the servers learn that the claim has been won
	if v.overflow != nil {
		v.openOverflow()
	}
	v.sleep(v.priorUntil - v.now)
	v.countRoomy()
	v.admitted = true
	v.updateLease()
}

// Root returns the volume's code and size.
func (v *Volume) Root() volmap.Root { return v.root }

// LaneOf returns the lane that serves a group.
func (v *Volume) LaneOf(group uint32) int { return int(group % uint32(len(v.Lanes))) }

// reshapes is raised by whatever changes where columns belong.
func (v *Volume) reshapes() uint64 { return v.changes + v.shifts }

func (v *Volume) notifyLanes() {
	for _, l := range v.Lanes {
		l.Notify()
	}
}

// submit has a group's lane carry a job out.
func (v *Volume) submit(kind lane.Kind, job *lane.Job) error {
	var done atomic.Bool
	r := &lane.Request{Kind: kind, Job: job, Done: func(*lane.Request) {
		done.Store(true)
		v.config.Wake()
	}}
	v.Lanes[v.LaneOf(job.Group)].Post(r)
	if v.await(func() bool { return done.Load() || v.failure != nil }); !done.Load() {
		return v.failure
	}
	return r.Err
}

// tell is submit for a job that needs no waiting for. A lane takes jobs in order.
func (v *Volume) tell(kind lane.Kind, job *lane.Job) {
	v.Lanes[v.LaneOf(job.Group)].Post(&lane.Request{Kind: kind, Job: job, Done: func(*lane.Request) {}})
}

// fail ends the volume for a reason other than a detach.
func (v *Volume) fail(err error) {
	if v.failure == nil {
		v.log.Error("the volume has failed", "volume", v.attachment.Name, "error", err)
		v.end(err)
		v.attachment.Failed(err)
	}
}

// end fails all I/O from now on. No task sends anything more for the volume.
func (v *Volume) end(err error) {
	if v.failure == nil {
		v.failure = err
		v.Shared.Failure.CompareAndSwap(nil, &err)
		v.notifyLanes()
	}
}

// floor returns a version below which every write is complete.
func (v *Volume) floor() uint64 {
	floor := v.versions.Load() + 1
	for _, l := range v.Lanes {
		floor = l.Floor(floor)
	}
	return floor
}

// changeRoot runs change while nothing else changes the root.
func (v *Volume) changeRoot(change func() error) error {
	v.await(func() bool { return !v.rootBusy })
	v.rootBusy = true
	err := change()
	v.rootBusy = false
	return cmp.Or(v.failure, err)
}

// Resize grows the size that the user sees, and the volume that holds that. They differ under a layer.
func (v *Volume) Resize(deviceBytes, sizeBytes int64) error {
	return v.changeRoot(func() error {
		if deviceBytes < v.root.DeviceBytes() {
			return fmt.Errorf("volume %q has %d bytes and cannot shrink: give a larger size", v.attachment.Name, v.root.DeviceBytes())
		}
		if v.root.SizeBytes = sizeBytes; v.root.Label.Layer != volmap.NoLayer {
			v.root.Label.DeviceBytes = deviceBytes
		}
		if err := v.commit(v.Shared.Map.RecordRoot(v.root)); err != nil {
			return err
		}
		v.Shared.Map.Grow(sizeBytes)
		return nil
	})
}

// supervisor is the part of a Volume that lanes call, from their own goroutines.
type supervisor struct{ v *Volume }

func (s supervisor) Ask(need lane.Need) { s.v.Go(func() { s.v.meet(need) }) }
func (s supervisor) Recorded()          { s.v.config.Wake() }

func (s supervisor) Probe() {
	s.v.probe.Store(true)
	s.v.config.Wake()
}

func (s supervisor) Fail(err error) {
	s.v.Shared.Failure.CompareAndSwap(nil, &err)
	s.v.post(func() { s.v.fail(err) })
}
