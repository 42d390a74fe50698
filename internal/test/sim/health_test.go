package sim

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/steward"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// caredFor is a scene whose servers run caretakers, as `memx server` does.
type caredFor struct {
	*scene
	checks, repairs int
	// hidden, unless nil, is a server that the caretakers cannot reach, although the checks do.
	hidden *server
}

func newCaredFor(t *testing.T, k, m, servers int) *caredFor {
	s := &caredFor{scene: newScene(t, 1, k, m, unzoned(servers)...)}
	for _, each := range s.servers {
		s.careFor(each)
	}
	return s
}

func (s *caredFor) careFor(own *server) {
	again := func() { s.after(time.Second, func() { s.careFor(own) }) }
	if own.engine == nil || !own.engine.NeedsCheck() {
		again()
		return
	}
	s.checks++
	c := s.newHelper("checker")
	c.steward.Go(func() {
		_ = c.steward.Check(steward.Care{Server: own.name, Tend: s.repair}) // its server may have crashed
		s.after(0, c.crash)
		again()
	})
}

func (s *caredFor) repair(a steward.Attachment, done func(err error)) {
	c := s.newHelper("caretaker")
	if s.hidden != nil {
		s.severUntil(c.host, s.hidden.host)
	}
	c.refused = func(err error) {
		s.after(0, c.crash)
		done(err)
	}
	a.Queues = 1
	c.attach(a, lane.Config{Ops: 8}, func() {
		s.repairs++
		c.refused(c.volume.Repair())
	})
}

// leave fills some groups of a new volume, and detaches it.
func (s *scene) leave(a steward.Attachment, groups int64) {
	s.t.Helper()
	a.SizeBytes, a.K, a.M = 1<<30, s.k, s.m
	c := s.try(a)
	s.must(c.err)
	s.fillGroups(c, groups, 1)
	s.detach(c)
	c.crash()
}

// told returns the states and obstacles that the running servers would export.
func (s *scene) told() (states []string) {
	for _, each := range s.servers {
		if each.engine == nil {
			continue
		}
		for _, volume := range each.engine.VolumeHealth() {
			states = append(states, strings.TrimSpace(volume.Health.State()+" "+volume.Health.Obstacle.String()))
		}
	}
	slices.Sort(states)
	return slices.Compact(states)
}

func (s *scene) awaitTold(want string) {
	s.t.Helper()
	if !s.poll(3*time.Minute, func() bool { return slices.Equal(s.told(), []string{want}) }) {
		s.t.Fatalf("the servers say %q, want %q", s.told(), want)
	}
}

func (s *caredFor) awaitRepair() {
	s.t.Helper()
	before := s.repairs
	s.await("a caretaker", 3*time.Minute, func() bool { return s.repairs > before })
	s.runFor(10 * time.Second)
	s.awaitTold("healthy")
	if v := s.status()[0]; v.Degraded+v.Unavailable > 0 || v.Writer != "" || v.PurgeInSeconds != 0 {
		s.t.Fatalf("after the repair: %+v", v)
	}
}

func (s *caredFor) expectRepairs(want int) {
	s.t.Helper()
	if s.repairs != want {
		s.t.Fatalf("%d caretakers attached, want %d", s.repairs, want)
	}
}

func TestADetachedVolumeOutlivesOneDeathAfterAnother(t *testing.T) {
	for _, a := range []steward.Attachment{{}, {Key: &[32]byte{1}}} {
		s := newCaredFor(t, 2, 1, 6)
		s.leave(a, 12)
		s.runFor(5 * time.Second)
		for _, victim := range s.servers[:3] {
			victim.crash()
			s.awaitRepair()
		}
		s.expectRepairs(3)
		c := s.try(a)
		s.must(c.err)
		s.expectGroups(c, 12, 1)
	}
}

func TestAServerThatRestartsEmptyGetsItsColumnsBack(t *testing.T) {
	s := newCaredFor(t, 2, 1, 3)
	s.leave(steward.Attachment{}, 4)
	for _, victim := range s.servers {
		victim.crash()
		s.awaitTold("degraded no-room")
		victim.start()
		s.awaitRepair()
	}
	s.expectRepairs(3)
	s.expectGroups(s.try(steward.Attachment{}), 4, 1)
}

func TestACaretakerCatchesUpAServerThatMissedWrites(t *testing.T) {
	s := newCaredFor(t, 2, 1, 3)
	c := s.create()
	s.fillGroups(c, 2, 9)
	rejoin := s.unplugUntil(s.servers[0])
	s.fillGroups(c, 4, 1) // two groups are new
	s.detach(c)
	c.crash()
	rejoin()
	s.awaitRepair()
	s.servers[1].crash()
	s.expectGroups(s.try(steward.Attachment{}), 4, 1)
}

func TestTheMapOfAnEmptyVolumeIsRepairedToo(t *testing.T) {
	s := newCaredFor(t, 1, 1, 7)
	s.leave(steward.Attachment{}, 0)
	s.runFor(5 * time.Second)
	for _, victim := range s.servers[:5] {
		victim.crash()
		s.runFor(30 * time.Second)
	}
	s.awaitTold("healthy")
}

func TestAWholeVolumeIsLeftAloneAndSeldomChecked(t *testing.T) {
	s := newCaredFor(t, 2, 1, 4)
	s.leave(steward.Attachment{}, 4)
	s.runFor(10 * time.Second)
	rejoin := s.unplugUntil(s.servers[0])
	s.runFor(4 * time.Second)
	rejoin()
	s.runFor(time.Minute)
	s.awaitTold("healthy")
	s.checks = 0
	s.runFor(5 * time.Minute)
	s.expectRepairs(0)
	if s.checks > 0 {
		t.Errorf("%d checks of a cluster at rest", s.checks)
	}
}

func TestABootingClusterWaitsForItsLastServer(t *testing.T) {
	s := newCaredFor(t, 2, 1, 5)
	s.leave(steward.Attachment{}, 8)
	for _, each := range s.servers {
		s.saveAndExit(each)
	}
	for _, each := range s.servers[1:] {
		each.start()
	}
	s.runFor(45 * time.Second)
	s.servers[0].start()
	s.runFor(3 * time.Minute)
	s.awaitTold("healthy")
	s.expectRepairs(0)

	for _, each := range s.servers {
		s.saveAndExit(each)
	}
	for _, each := range s.servers[1:] {
		each.start()
	}
	s.awaitRepair()
}

func TestWhatCannotBeRepairedSaysWhy(t *testing.T) {
	t.Run("the survivor of a mirror", func(t *testing.T) {
		s := newCaredFor(t, 1, 1, 2)
		s.leave(steward.Attachment{}, 2)
		s.servers[0].crash()
		s.servers[0].start()
		s.awaitTold("degraded no-quorum")
		s.runFor(time.Minute)
		s.expectRepairs(0)
	})
	t.Run("a writer that vanished", func(t *testing.T) {
		s := newCaredFor(t, 2, 1, 4)
		c := s.create()
		s.fillGroups(c, 8, 1)
		s.awaitTold("healthy")
		c.crash()
		s.servers[0].crash()
		s.awaitTold("degraded writer-vanished")
		s.runFor(time.Minute)
		s.expectRepairs(0)
	})
	t.Run("every holder is gone", func(t *testing.T) {
		s := newCaredFor(t, 1, 1, 6)
		s.leave(steward.Attachment{}, 2)
		s.runFor(5 * time.Second)
		for _, each := range s.servers {
			if len(each.engine.VolumeHealth()) > 0 {
				each.crash()
			}
		}
		s.awaitTold("unavailable")
	})
}

func TestAnAttachDisplacesARepair(t *testing.T) {
	s := newCaredFor(t, 2, 1, 4)
	s.leave(steward.Attachment{}, 8)
	s.runFor(5 * time.Second)
	s.servers[0].crash()
	s.await("a caretaker", time.Minute, func() bool { return s.repairs > 0 })
	c := s.try(steward.Attachment{})
	s.must(c.err)
	s.awaitWhole(c)
	s.runFor(time.Minute)
	s.expectGroups(c, 8, 1)
	s.expectRepairs(1)
}

func (s *scene) overview(c *client) (overview steward.Overview) {
	s.t.Helper()
	defer c.crash()
	var err error
	c.do(time.Minute, func() { overview, err = c.steward.Overview() })
	s.must(err)
	return overview
}

func TestStatusTakesTheWritersWordForServersThatOnlyItCannotReach(t *testing.T) {
	s := newScene(t, 1, 4, 1, unzoned(5)...)
	s.fillGroups(s.create(), 2, 1)
	s.runFor(2 * time.Second)
	c := s.newClient("status")
	s.severUntil(c.host, s.servers[0].host)
	s.severUntil(c.host, s.servers[1].host)
	overview := s.overview(c)
	if v := overview.Volumes[0]; !v.Writable || v.Degraded+v.Unavailable > 0 || len(overview.Servers) != 3 || len(overview.Missing) != 2 {
		t.Errorf("got %+v", overview)
	}

	s.servers[0].crash()
	overview = s.overview(s.newClient("status"))
	if overview.Volumes[0].Degraded != 2 || len(overview.Missing) != 1 || overview.Missing[0].Name != s.servers[0].name || overview.Missing[0].Volumes != 1 {
		t.Errorf("right after a death: %+v", overview)
	}
}

func (s *scene) dryRun(leaving *server) (err error) {
	c := s.newClient("dry-run")
	defer c.crash()
	c.do(time.Minute, func() { err = c.steward.CheckDrain(leaving.name) })
	return err
}

// The dry run must agree with the drain, whatever is in the way.
func TestADryRunForetellsTheDrain(t *testing.T) {
	for name, story := range map[string]struct {
		prepare func(s *scene, writer *client)
		reason  string
	}{
		"a spare":            {func(s *scene, _ *client) { s.add(64<<20, "") }, ""},
		"a spare, detached":  {func(s *scene, c *client) { s.add(64<<20, ""); s.detach(c) }, ""},
		"no spare":           {func(*scene, *client) {}, "needs room"},
		"a spare with a bit": {func(s *scene, c *client) { s.detach(c); s.add(40<<10, "") }, "needs room"},
		"a vanished writer":  {func(s *scene, c *client) { c.crash(); s.add(64<<20, "") }, "writer is gone"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, 1, 2, 1, unzoned(3)...)
			c := s.create()
			s.fillGroups(c, 16, 1)
			story.prepare(s, c)
			s.runFor(message.Lease + time.Second)
			foretold := s.dryRun(s.servers[0])
			if (foretold == nil) != (story.reason == "") || !strings.Contains(fmt.Sprint(foretold), story.reason) ||
				foretold != nil && !errors.Is(foretold, steward.ErrServerNeeded) || s.servers[0].engine.Describe().Draining {
				t.Fatalf("the dry run says %v", foretold)
			}
			var outcome error
			ended := false
			s.startDrain(s.servers[0], true, func(err error) { outcome, ended = err, true })
			s.await("the drain", time.Minute, func() bool { return ended })
			if (outcome == nil) != (foretold == nil) {
				t.Errorf("the dry run said %v, and the drain %v", foretold, outcome)
			}
		})
	}
}

func TestTornRowsOfAnEncryptedVolumeWaitForItsKey(t *testing.T) {
	s := newCaredFor(t, 2, 1, 4)
	a := steward.Attachment{SizeBytes: 1 << 30, K: 2, M: 1, Key: &[32]byte{1}}
	c := s.try(a)
	s.fillGroups(c, 1, 1)
	s.runFor(2 * time.Second)
	written, bystander, parity := s.serverOf(c, 0, 0), s.serverOf(c, 0, 1), s.serverOf(c, 0, 2)
	s.severUntil(c.host, parity.host)
	writes := written.engine.Describe().WritesUser
	c.submit(lane.KindWrite, 0, wire.PageBytes, s.row(2)[:wire.PageBytes], func(error) {})
	s.await("the data to land", time.Second, func() bool { return written.engine.Describe().WritesUser > writes })
	s.detach(c)
	c.crash()
	bystander.crash()
	s.awaitTold("degraded needs-key")
	s.runFor(time.Minute)
	s.expectRepairs(0)
}

func TestARepairThatKeepsFailingBacksOff(t *testing.T) {
	s := newCaredFor(t, 2, 1, 3)
	s.leave(steward.Attachment{}, 16)
	s.hidden = s.add(64<<20, "")
	s.runFor(5 * time.Second)
	s.servers[0].crash()
	s.runFor(10 * time.Minute)
	if s.status()[0].Degraded == 0 || s.repairs < 2 || s.repairs > 10 {
		t.Errorf("%d caretakers attached in ten minutes", s.repairs)
	}
}
