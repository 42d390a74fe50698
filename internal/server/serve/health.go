package serve

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// A server cannot read a map, so it is told how its volumes are. A writer says so in its
// pings. For a volume without one, each holder of the map asks its own caretaker for a
// check whenever a server has come or gone, and the caretaker repairs what it can.

const (
	// A check comes up to checkSpread late, so that the holders' caretakers seldom meet.
	checkSpread = 2 * time.Second
	// The pause between checks of a volume that is not healthy doubles between these.
	minCheckPause = 2 * time.Second
	maxCheckPause = 2 * time.Minute
	// healthyCheckPause is for what no announcement shows.
	healthyCheckPause = 10 * time.Minute
	// The pause after a caretaker has left a volume degraded doubles between these.
	minRepairPause = 5 * time.Second
	maxRepairPause = 10 * time.Minute
	// For bootTime after its start, a server expects the ones that it has not heard yet.
	bootTime = time.Minute
)

// healthState is what a server knows of a volume's redundancy. If it is lost, the next
// ping or check brings it back.
type healthState struct {
	reported message.Health
	byWriter bool // reported is from the last ping

	// A change in these calls for a check.
	peerChanges uint64
	epoch       uint64
	stamp       message.Stamp

	checkAt, checkPause   time.Duration
	repairAt, repairPause time.Duration
}

// watchState is what a server knows of the cluster. It too may be lost.
type watchState struct {
	peers      peerTable
	started    bool
	startedAt  time.Duration
	summary    []VolumeHealth
	needsCheck bool
}

// VolumeHealth is the health of a volume that the server speaks for.
type VolumeHealth struct {
	Name   string
	Health message.Health
}

// VolumeHealth is at most a second old, and in order of name. The slice is never changed.
func (e *Engine) VolumeHealth() []VolumeHealth { return e.watch.summary }

// NeedsCheck reports whether wire.OpCheck would name a volume.
func (e *Engine) NeedsCheck() bool { return e.watch.needsCheck }

// noteHealth takes in a ping's report.
func (e *Engine) noteHealth(v *volume, health message.Health) {
	h := &v.health
	h.byWriter = health.Known
	if health.Known {
		h.reported = health
	} else if health.HolderCount > 0 {
		h.reported.HolderCount, h.reported.Holders = health.HolderCount, health.Holders
	}
}

func (v *volume) keepsMap() bool { return v.holder && v.copy != nil }

// watches reports whether the server relies on checks for a volume's health. That
// includes one whose writer is too old to report it.
func (e *Engine) watches(v *volume) bool {
	return v.keepsMap() && (e.now >= v.leaseUntil || !v.health.byWriter && !v.unattended)
}

// reviewHealth is called each second.
func (e *Engine) reviewHealth() {
	w := &e.watch
	if !w.started {
		w.started, w.startedAt = true, e.now
	}
	w.peers.expire(e.now)
	w.summary = nil
	for _, id := range e.volumeIDs() {
		v := e.volumes[id]
		e.scheduleCheck(v)
		if health, speaks := e.healthOf(v); speaks {
			w.summary = append(w.summary, VolumeHealth{v.name.String(), health})
		}
	}
	slices.SortStableFunc(w.summary, func(a, b VolumeHealth) int { return strings.Compare(a.Name, b.Name) })
	w.needsCheck = e.nextCheck() != nil
}

func (e *Engine) scheduleCheck(v *volume) {
	h := &v.health
	soon := e.now + time.Duration(v.tenancy%uint64(checkSpread))
	if changes := e.watch.peers.changes; h.peerChanges != changes {
		h.peerChanges = changes
		h.checkAt, h.checkPause = min(h.checkAt, soon), 0
		h.repairAt, h.repairPause = 0, 0
	} else if h.epoch != v.epoch && h.epoch != 0 && v.unattended {
		// Every holder sees a caretaker's epoch, so they all back off together.
		h.repairPause = min(max(2*h.repairPause, minRepairPause), maxRepairPause)
		h.repairAt = e.now + h.repairPause
	}
	if h.epoch != v.epoch || h.stamp != v.stamp {
		h.epoch, h.stamp = v.epoch, v.stamp
		h.checkAt, h.checkPause = min(h.checkAt, e.now+minCheckPause), 0
	}
	if !e.watches(v) {
		h.checkAt, h.checkPause = soon+message.AnnounceInterval, 0
	}
}

// healthOf returns a volume's health, and whether the server speaks for it: it does
// if it keeps the map, or if all those that do are silent.
func (e *Engine) healthOf(v *volume) (health message.Health, speaks bool) {
	health = v.health.reported
	if v.keepsMap() {
		return health, health.Known
	}
	holders := health.HolderAddresses()
	if !v.exists() || len(holders) == 0 || slices.ContainsFunc(holders, e.watch.peers.hears) {
		return health, false
	}
	health.Writable = false
	return health, true
}

// nextCheck returns the volume that has waited longest for a check, or nil.
func (e *Engine) nextCheck() (next *volume) {
	for _, v := range e.volumes {
		if !e.watches(v) || e.now < v.health.checkAt {
			continue
		}
		if next == nil || cmp.Or(cmp.Compare(v.health.checkAt, next.health.checkAt), cmp.Compare(v.id, next.id)) < 0 {
			next = v
		}
	}
	return next
}

// takeVerdict is the change that wire.OpCheck makes.
func (e *Engine) takeVerdict(verdict message.Verdict) wire.Status {
	if v := e.volumes[verdict.ID]; v != nil && e.watches(v) {
		e.noteVerdict(v, verdict.Health)
	}
	e.watch.needsCheck = e.nextCheck() != nil
	return wire.StatusOK
}

func (e *Engine) noteVerdict(v *volume, health message.Health) {
	h := &v.health
	h.checkPause = min(max(2*h.checkPause, minCheckPause), maxCheckPause)
	h.checkAt = e.now + h.checkPause
	if !health.Known {
		return
	}
	e.logHealth(v, &health)
	h.reported, h.byWriter = health, false
	if health.State() == "healthy" && health.Obstacle == message.ObstacleNone && !health.Pending {
		h.checkAt = e.now + healthyCheckPause
		h.repairAt, h.repairPause = 0, 0
	}
}

func (e *Engine) logHealth(v *volume, health *message.Health) {
	before := &v.health.reported
	if before.Known && before.State() == health.State() && before.Obstacle == health.Obstacle {
		return
	}
	switch log := e.config.Logger; {
	case health.Obstacle != message.ObstacleNone:
		log.Warn("a volume cannot be repaired", "volume", v.name, "state", health.State(), "reason", health.Obstacle.Remedy())
	case health.State() != "healthy":
		log.Warn("a volume lacks some of its columns", "volume", v.name, "state", health.State())
	case before.Known:
		log.Info("a volume is healthy again", "volume", v.name)
	}
}

// describeCheck is the reply to wire.OpCheck.
func (e *Engine) describeCheck() []byte {
	var check message.Check
	if v := e.nextCheck(); v != nil {
		check = message.Check{ID: v.id, Name: v.name, MayRepair: e.now >= v.health.repairAt, Booting: e.now-e.watch.startedAt < bootTime}
	}
	return message.Append(nil, check)
}
