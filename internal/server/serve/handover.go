package serve

import (
	"bytes"
	"encoding/gob"
	"errors"
	"maps"
	"math"
	"slices"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/sparse"
	"github.com/memx/memx/internal/server/table"
)

// An engine hands over to another on the same Kernel. The pages, their index, the columns
// and the queues stay where they are, and the kernel goes on answering from them meanwhile.
// Only what the engine keeps on the heap is written down.

// ErrDiskBusy means that a file is being written or removed. HandOver may succeed after a later Tick.
var ErrDiskBusy = errors.New("the server is writing or removing a saved file")

// HandOver returns what TakeOver needs. Afterwards either this engine goes on as if nothing
// had happened, or it is dropped, without Close, and another takes over.
func (e *Engine) HandOver() ([]byte, error) {
	if len(e.save.pending) > 0 || e.save.draft != nil || e.save.stop.mode != serving {
		return nil, ErrDiskBusy
	}
	e.outbox.Flush()
	e.takeEvents()
	e.fillPool()
	var handover bytes.Buffer
	err := gob.NewEncoder(&handover).Encode(e.handed())
	return handover.Bytes(), err
}

// fillPool lets a kernel that is writing go on for as long as it can without an engine.
func (e *Engine) fillPool() {
	if e.pool.targetSlots > 0 {
		e.setPool(int(min(table.PoolSlots, max(e.admitPages()-e.usedPages(), 0)/2)))
	}
}

func (e *Engine) handed() *handedEngine {
	s := &e.shed
	h := &handedEngine{
		Version: handoverVersion, Now: e.now, Incarnation: e.incarnation, VolumeNumber: e.volumeNumber,
		LogicalPages: e.logicalPages, Counters: e.counters, Capacity: e.capacity, LeewayPages: e.leewayPages, NoticeAt: e.noticeAt,
		Store: e.store.HandOver(), Records: e.records.HandOver(),
		Pool: handedPool{Wanted: e.pool.wanted, ActiveUntil: e.pool.activeUntil, TargetSlots: e.pool.targetSlots},
		Shed: handedShed{
			Keep: s.keep, Draining: s.draining, BaseColumns: s.baseColumns, BasePages: s.basePages, LeftAt: s.leftAt,
			ReviewAt: s.reviewAt, PromisedPages: s.promisedPages, WeightBytes: s.weightBytes, WeightFitsAt: s.weightFitsAt,
		},
	}
	for _, c := range &e.connections {
		if c != nil {
			h.Connections = append(h.Connections, c.handed())
		}
	}
	for _, id := range e.volumeIDs() {
		h.Volumes = append(h.Volumes, e.volumes[id].handed())
	}
	for _, v := range e.destroyed {
		h.Destroyed = append(h.Destroyed, v.handed())
	}
	h.Files, h.Removed = e.handedFiles(), e.removedVolumes()
	return h
}

func (c *connection) handed() handedConnection {
	h := handedConnection{
		ID: c.id, Client: c.handshake.client, ClientNonce: c.handshake.nonce, ServerNonce: c.nonce,
		UsedAt: c.usedAt, Fenced: c.fenced, Queues: c.queues,
	}
	for context, last := range &c.outcomes {
		if last.version != 0 {
			h.Outcomes = append(h.Outcomes, handedOutcome{Context: context, Version: last.version, Status: last.status})
		}
	}
	return h
}

func (v *volume) handed() handedVolume {
	h := handedVolume{
		ID: v.id, Tenancy: v.tenancy, Generation: v.generation, Number: v.number, Name: v.name, WriterName: v.writerName,
		Epoch: v.epoch, Client: v.client, Won: v.won,
		RenewedAt: v.renewedAt, LeaseUntil: v.leaseUntil, PriorUntil: v.priorUntil,
		Renewals: v.renewals, Progress: v.progress, Traffic: v.traffic,
		Established: v.established, Detached: v.detached, Unattended: v.unattended,
		ClosedEpoch: v.closedEpoch, Holder: v.holder, Stranded: v.stranded,
		Stamp: v.stamp, Copy: handImage(v.copy), Draft: handImage(v.draft),
		Groups: v.groups, Torn: slices.SortedFunc(maps.Keys(v.torn), message.Position.Compare),
		LogGroups: v.logGroups, Owner: v.owner, Health: v.health.reported, HealthByWriter: v.health.byWriter,
		Save: handedSave{Queues: v.save.queues, KeepsFile: v.save.keepsFile, Warned: v.save.warned, RetryAt: v.save.retryAt},
	}
	if v.writer != nil {
		h.Writer = v.writer.id
	}
	for _, group := range v.groups {
		h.Columns = append(h.Columns, v.columns[group].record)
	}
	return h
}

func handImage(image *sparse.Image) handedImage {
	if image == nil {
		return handedImage{}
	}
	extents, _ := image.AppendChunks(nil, 0, math.MaxInt)
	return handedImage{Exists: true, Extents: extents}
}
