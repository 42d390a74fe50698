package serve

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/sparse"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/table"
)

const maxVolumes = 4096

// volume is this server's part of a volume.
type volume struct {
	id      uint64
	tenancy uint64
	number  uint32
	name    message.Text
	// generation rises each time a writer joins, and so tells a saved copy from a later one.
	generation uint64

	epoch      uint64
	client     uint64
	won        bool
	writer     *connection
	writerName message.Text
	renewedAt  time.Duration
	leaseUntil time.Duration
	priorUntil time.Duration // the end of the leases of fenced writers
	renewals   uint64
	progress   message.Progress
	traffic    message.Traffic

	established bool
	detached    bool
	unattended  bool   // it is detached, and no writer but a caretaker has it open
	closedEpoch uint64 // of the last writer that detached here
	// holder and stranded are what the writer last said.
	holder, stranded bool

	stamp       message.Stamp
	copy, draft *sparse.Image

	columns map[uint32]column
	groups  []uint32 // the keys of columns in order
	torn    map[message.Position]struct{}

	logGroups uint32
	owner     uint64
	save      volumeSaveState
	health    healthState
}

func (e *Engine) open(c *connection, open message.Open, extension message.OpenExtension) wire.Status {
	if c.fenced {
		return wire.StatusFenced
	}
	v := e.volumes[open.ID]
	if open.Queues == 0 || open.Queues > wire.MaxQueues || open.Epoch == 0 ||
		wire.CheckName(open.Name.String()) != nil || c.volume != nil && c.volume != v {
		return wire.StatusInvalid
	}
	if status := e.mayOpen(v, &open); status != wire.StatusOK {
		return status
	}
	if c.volume == nil && v != nil && v.isWriter(&open) {
		e.rebind(c, v)
	}
	if c.volume == nil {
		queues, ok := e.newQueues(int(open.Queues))
		if !ok {
			return wire.StatusFull
		}
		if v == nil {
			v = e.newVolume(&open)
		}
		if v.client != open.Client {
			v.priorUntil = max(v.priorUntil, v.leaseUntil)
		}
		e.fence(v)
		e.bind(c, v, queues)
		v.draft = nil
		e.config.Logger.Debug("volume opened", "volume", v.name, "writer", open.Writer, "epoch", open.Epoch)
	}
	v.won = open.Won || v.won && v.epoch == open.Epoch && v.client == open.Client
	v.epoch, v.client, v.writerName = open.Epoch, open.Client, open.Writer
	v.logGroups, v.owner = max(v.logGroups, open.LogGroups), max(v.owner, open.Owner)
	v.unattended, v.detached = open.Caretaker, v.detached || open.Caretaker
	v.save.keepsFile = extension.KeepSaved
	e.renew(v)
	return wire.StatusOK
}

// queues returns the writer's queues. Those of a restored volume have no connection yet.
func (v *volume) queues() []table.Record {
	if v.writer != nil {
		return v.writer.queues
	}
	return v.save.queues
}

// isWriter reports whether an Open comes from the client that has the volume open.
func (v *volume) isWriter(open *message.Open) bool {
	return v.epoch == open.Epoch && v.client == open.Client && len(v.queues()) == int(open.Queues)
}

// mayOpen grants each epoch to one client, unless another has won it elsewhere.
func (e *Engine) mayOpen(v *volume, open *message.Open) wire.Status {
	switch {
	case e.wasRemoved(open.ID, open.Epoch):
		return wire.StatusFenced
	case v == nil:
		return e.mayCreate(open)
	case open.Epoch == v.epoch && open.Client == v.client:
		return wire.StatusOK
	case open.Epoch <= v.epoch && v.won:
		return wire.StatusFenced
	case open.Epoch < v.epoch, open.Epoch == v.epoch && !open.Won:
		return wire.StatusHeld
	case open.Caretaker && !open.Won && !v.unattended:
		return wire.StatusHeld
	case e.now < v.leaseUntil && !open.Takeover && !open.Won && (open.Caretaker || !v.unattended):
		return wire.StatusHeld
	}
	return wire.StatusOK
}

func (e *Engine) mayCreate(open *message.Open) wire.Status {
	if !open.Create {
		return wire.StatusNoVolume
	}
	if len(e.volumes) >= maxVolumes {
		return wire.StatusFull
	}
	for _, other := range e.volumes {
		if !open.Won && other.name == open.Name && !e.wasRemoved(other.id, other.epoch) && (other.exists() || e.now < other.leaseUntil) {
			return wire.StatusHeld
		}
	}
	return wire.StatusOK
}

// exists reports whether the volume's creation got far enough to matter.
func (v *volume) exists() bool { return v.established || v.copy != nil }

func (e *Engine) newVolume(open *message.Open) *volume {
	e.volumeNumber++
	v := &volume{
		id: open.ID, tenancy: e.newID(), number: e.volumeNumber, name: open.Name,
		columns: map[uint32]column{}, torn: map[message.Position]struct{}{},
	}
	e.volumes[v.id] = v
	return v
}

func (e *Engine) renew(v *volume) {
	v.renewedAt, v.leaseUntil = e.now, e.now+message.Lease
	v.renewals++
}

func (e *Engine) ping(v *volume, ping message.Ping, extension message.PingExtension) wire.Status {
	e.renew(v)
	e.noteHealth(v, extension.Health)
	v.generation = max(v.generation, extension.Generation)
	e.settle(v.writer, ping.Floor)
	v.progress, v.traffic, v.holder, v.stranded = ping.Progress, ping.Traffic, ping.Holder, ping.Stranded
	if ping.Established {
		v.established, v.won, v.detached = true, true, v.unattended
	}
	return wire.StatusOK
}

func (e *Engine) close(v *volume, request message.Close) wire.Status {
	e.settle(v.writer, request.Floor)
	e.fence(v)
	v.leaseUntil, v.progress, v.draft = 0, message.Progress{}, nil
	if request.Keep {
		v.established, v.detached, v.closedEpoch, e.noticeAt = true, true, v.epoch, 0
	} else if !v.exists() && len(v.columns) == 0 {
		e.destroy(v)
	}
	v.unattended = v.detached
	return wire.StatusOK
}

func (e *Engine) volumeIDs() []uint64 { return slices.Sorted(maps.Keys(e.volumes)) }

func (e *Engine) millisUntil(deadline time.Duration) uint32 {
	return uint32((max(deadline-e.now, 0) + time.Millisecond - 1) / time.Millisecond)
}

func (e *Engine) list(payload []byte) ([]byte, wire.Status) {
	list, _, ok := message.Cut[message.List](payload)
	if !ok {
		return nil, wire.StatusInvalid
	}
	var found []message.Volume
	for _, id := range e.volumeIDs() {
		v := e.volumes[id]
		if id <= list.After || list.Name != (message.Text{}) && list.Name != v.name {
			continue
		}
		entry := message.Volume{
			ID: id, Tenancy: v.tenancy, Epoch: v.epoch, Stamp: v.stamp, Renewals: v.renewals, Progress: v.progress,
			LeaseMillis: e.millisUntil(v.leaseUntil), Established: v.exists(), Name: v.name, Writer: v.writerName,
			Unwanted: e.unwanted(v), Holder: v.holder, Stranded: v.stranded, Unattended: v.unattended, Owner: v.owner, Traffic: v.traffic,
		}
		if v.expires() && !v.hasLog() && entry.LeaseMillis == 0 {
			entry.PurgeInSeconds = uint32(min(max((e.config.ClientTTL-(e.now-v.renewedAt))/time.Second, 1), math.MaxUint32))
		}
		found = append(found, entry)
	}
	body, _ := message.Fit(found)
	return body, wire.StatusOK
}
