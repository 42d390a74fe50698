package serve

import (
	"errors"
	"fmt"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/sparse"
	"github.com/memx/memx/internal/server/dedup"
	"github.com/memx/memx/internal/server/table"
)

// TakeOver returns an engine that goes on where one left off with HandOver. The config needs
// the same Kernel, Network, Keys and Name, and a new Seed, and the clock must go on too.
// Nothing in the Kernel changes before the first Receive, Tick or SetCapacity, so until
// then another engine can take over from the same handover instead.
func TakeOver(config Config, handover []byte) (*Engine, error) {
	h, err := parseHandover(handover)
	if err != nil {
		return nil, err
	}
	if config.Kernel.Shared().PayloadKey != *config.Keys.PayloadKey() {
		return nil, errors.New("the key is not the running server's")
	}
	e := newEngine(config)
	if e.store, err = dedup.TakeOver(config.Kernel, &h.Store); err != nil {
		return nil, err
	}
	if e.records, err = table.TakeOverRecords(config.Kernel, h.Records); err != nil {
		return nil, err
	}
	e.takeFigures(h)
	for _, record := range h.Removed { // before the volumes, so that none is deleted yet
		e.noteRemoved(record)
	}
	for i := range h.Connections {
		e.takeConnection(&h.Connections[i])
	}
	for i := range h.Volumes {
		v, err := e.takeVolume(&h.Volumes[i])
		if err != nil {
			return nil, err
		}
		e.volumes[v.id] = v
	}
	for i := range h.Destroyed {
		v, err := e.takeVolume(&h.Destroyed[i])
		if err != nil {
			return nil, err
		}
		e.destroyed = append(e.destroyed, v)
	}
	e.takeFiles(h.Files)
	if e.capacity.Bytes > config.CapacityBytes {
		e.lowerCapacity()
	}
	return e, nil
}

func (e *Engine) takeFigures(h *handedEngine) {
	e.now, e.incarnation, e.volumeNumber, e.noticeAt = h.Now, h.Incarnation, h.VolumeNumber, h.NoticeAt
	e.logicalPages, e.counters, e.capacity, e.leewayPages = h.LogicalPages, h.Counters, h.Capacity, h.LeewayPages
	e.pool = poolState{wanted: h.Pool.Wanted, activeUntil: h.Pool.ActiveUntil, targetSlots: h.Pool.TargetSlots}
	s := &h.Shed
	e.shed = shedState{
		keep: s.Keep, draining: s.Draining, baseColumns: s.BaseColumns, basePages: s.BasePages, leftAt: s.LeftAt,
		reviewAt: s.ReviewAt, promisedPages: s.PromisedPages, weightBytes: s.WeightBytes, weightFitsAt: s.WeightFitsAt,
	}
}

// lowerCapacity is SetCapacity for a Config with less, without a change to the kernel's pool.
func (e *Engine) lowerCapacity() {
	e.leewayPages = max(e.limitPages(), e.leewayPages)
	e.capacity.Bytes = e.config.CapacityBytes
	e.capacity.RecallBytes = min(e.capacity.RecallBytes, e.capacity.Bytes)
	e.countColumns(0)
}

func (e *Engine) takeConnection(h *handedConnection) {
	c := &connection{
		id: h.ID, handshake: handshake{client: h.Client, nonce: h.ClientNonce}, nonce: h.ServerNonce,
		signer: e.config.Keys.Connection(h.ClientNonce, h.ServerNonce), usedAt: h.UsedAt, fenced: h.Fenced, queues: h.Queues,
	}
	for _, each := range h.Outcomes {
		c.outcomes[each.Context] = outcome{version: each.Version, status: each.Status}
	}
	e.connections[c.id%table.MaxConnections], e.handshakes[c.handshake] = c, c
}

func (e *Engine) takeVolume(h *handedVolume) (*volume, error) {
	v := &volume{
		id: h.ID, tenancy: h.Tenancy, generation: h.Generation, number: h.Number, name: h.Name, writerName: h.WriterName,
		epoch: h.Epoch, client: h.Client, won: h.Won,
		renewedAt: h.RenewedAt, leaseUntil: h.LeaseUntil, priorUntil: h.PriorUntil,
		renewals: h.Renewals, progress: h.Progress, traffic: h.Traffic,
		established: h.Established, detached: h.Detached, unattended: h.Unattended,
		closedEpoch: h.ClosedEpoch, holder: h.Holder, stranded: h.Stranded, stamp: h.Stamp,
		groups: h.Groups, columns: make(map[uint32]column, len(h.Groups)), torn: map[message.Position]struct{}{},
		logGroups: h.LogGroups, owner: h.Owner, health: healthState{reported: h.Health, byWriter: h.HealthByWriter},
		save: volumeSaveState{queues: h.Save.Queues, keepsFile: h.Save.KeepsFile, warned: h.Save.Warned, retryAt: h.Save.RetryAt},
	}
	var errCopy, errDraft error
	v.copy, errCopy = h.Copy.image()
	v.draft, errDraft = h.Draft.image()
	if err := errors.Join(errCopy, errDraft); err != nil {
		return nil, fmt.Errorf("the map of volume %x: %w", v.id, err)
	}
	if h.Writer != 0 {
		v.writer = e.connections[h.Writer%table.MaxConnections]
		v.writer.volume = v
	}
	for i, group := range h.Groups {
		v.columns[group] = column{e.records.Column(h.Columns[i]), h.Columns[i]}
		e.shed.columnsByLot[e.lot(group)]++
	}
	e.columns += int64(len(h.Groups))
	for _, position := range h.Torn {
		v.torn[position] = struct{}{}
	}
	return v, nil
}

func (h *handedImage) image() (*sparse.Image, error) {
	if !h.Exists {
		return nil, nil
	}
	image := &sparse.Image{}
	return image, image.Apply(h.Extents)
}
