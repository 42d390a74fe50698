package serve

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/zeebo/xxh3"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/sparse"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/dedup"
	"github.com/memx/memx/internal/server/table"
)

var (
	errDamaged = errors.New("it is damaged")
	// ErrNoRoom means that a saved volume is more than the server can hold.
	ErrNoRoom = errors.New("it does not fit")
)

// blockReader reads a saved volume.
type blockReader struct {
	file   io.Reader
	offset uint64
	block  []byte
}

// read adds the file's next bytes to the block.
func (r *blockReader) read(bytes int) error {
	start := len(r.block)
	r.block = slices.Grow(r.block, bytes)[:start+bytes]
	r.offset += uint64(bytes)
	_, err := io.ReadFull(r.file, r.block[start:])
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errDamaged
	}
	return err
}

// next returns a body that is valid until the next call.
func (r *blockReader) next() (kind uint32, body []byte, err error) {
	start := r.offset
	r.block = r.block[:0]
	if err := r.read(blockHeadBytes); err != nil {
		return 0, nil, err
	}
	length := binary.LittleEndian.Uint32(r.block[4:])
	if length > maxBlockBytes {
		return 0, nil, errDamaged
	}
	if err := r.read(int(length) + blockChecksumBytes); err != nil {
		return 0, nil, err
	}
	end := blockHeadBytes + length
	if binary.LittleEndian.Uint64(r.block[end:]) != xxh3.HashSeed(r.block[:end], start) {
		return 0, nil, errDamaged
	}
	return binary.LittleEndian.Uint32(r.block), r.block[blockHeadBytes:end], nil
}

func (r *blockReader) head() (head savedVolume, err error) {
	if err := r.read(len(savedMagic) + 4); err != nil {
		return head, err
	}
	version := binary.LittleEndian.Uint32(r.block[len(savedMagic):])
	if string(r.block[:len(savedMagic)]) != savedMagic || version == 0 {
		return head, errDamaged
	}
	if version > savedVersion {
		return head, fmt.Errorf("it has format %d, from a newer memx: upgrade this host", version)
	}
	kind, body, err := r.next()
	if err != nil {
		return head, err
	}
	if _, err := binary.Decode(body, binary.LittleEndian, &head); err != nil || kind != blockVolume {
		return head, errDamaged
	}
	if version == 1 && head.LogGroups == 0 { // it had only logs
		return head, errDamaged
	}
	return head, nil
}

// NoteUnreadFile says that there is a file for a volume which this run does not serve. It is
// set aside before the volume gets a new tenancy here, or a later run could serve old pages.
func (e *Engine) NoteUnreadFile(id uint64) { e.save.files[id] = &savedFile{} }

// Restore takes in the file that was saved for a volume: all of it, or nothing. It comes
// before any frame, and once for each volume. A file that fails counts as unread.
func (e *Engine) Restore(id uint64, file io.Reader) error {
	if e.volumes[id] != nil {
		return errors.New("its volume is already here")
	}
	e.NoteUnreadFile(id)
	r := &blockReader{file: file}
	head, err := r.head()
	if err != nil {
		return err
	}
	if head.ID != id {
		return errDamaged
	}
	// A full server can be over its capacity by a slab of records, and must be able to start again.
	// A column's pages take room until they are deduplicated.
	capacity := e.capacity
	defer e.SetCapacity(capacity)
	e.capacity.Bytes += dedup.SlabBytes + wire.Rows*wire.PageBytes
	e.countColumns(0)

	v := e.newVolume(&message.Open{ID: id, Name: head.Name})
	if !head.isStub() {
		v.tenancy = head.Tenancy
	}
	v.epoch, v.client, v.stamp, v.logGroups = head.Epoch, head.Client, head.Stamp, head.LogGroups
	v.won, v.holder, v.writerName, v.owner = head.Won, head.Holder, head.Writer, head.Owner
	v.established, v.renewedAt = true, e.now
	if err := e.restoreBlocks(v, r); err != nil {
		e.destroy(v)
		for len(e.destroyed) > 0 { // the next file may need the room
			e.freeDestroyed()
		}
		return err
	}
	if !v.detached || v.closedEpoch != v.epoch || len(v.save.queues) > 0 {
		v.priorUntil = e.now + message.Lease // its writer may still trust a lease
	}
	e.save.files[id] = &savedFile{volume: v, durable: true, current: true, summary: summarize(v), stub: head.isStub()}
	switch {
	case head.isStub():
		e.config.Logger.Debug("restored the stub of a volume", "volume", v.name)
	case v.hasLog():
		e.config.Logger.Info("serving a saved write-back log again", "volume", v.name, "writer", v.writerName)
	default:
		e.config.Logger.Info("serving a saved volume again", "volume", v.name)
	}
	return nil
}

func (e *Engine) restoreBlocks(v *volume, r *blockReader) error {
	for {
		kind, body, err := r.next()
		if err != nil || kind == blockEnd {
			return err
		}
		if err := e.restoreBlock(v, kind, body); err != nil {
			return err
		}
	}
}

func (e *Engine) restoreBlock(v *volume, kind uint32, body []byte) error {
	switch kind {
	case blockStanding:
		var standing savedStanding
		if _, err := binary.Decode(body, binary.LittleEndian, &standing); err != nil {
			return errDamaged
		}
		v.generation, v.closedEpoch = standing.Generation, standing.ClosedEpoch
		v.established, v.detached, v.unattended = standing.Established, standing.Detached, standing.Unattended
		return nil
	case blockHealth:
		v.health.reported = message.Extension[message.Health](body)
		return nil
	case blockMap:
		if v.copy == nil {
			v.copy = &sparse.Image{}
		}
		return v.copy.Apply(body)
	case blockTorn:
		for _, position := range message.All[message.Position](body) {
			v.torn[position] = struct{}{}
		}
		return nil
	case blockQueue:
		return e.restoreQueue(v, body)
	case blockColumn:
		return e.restoreColumn(v, body)
	}
	return errDamaged
}

// restoreQueue makes a queue that no connection owns.
func (e *Engine) restoreQueue(v *volume, body []byte) error {
	if len(v.save.queues) == wire.MaxQueues {
		return errDamaged
	}
	record, ok := e.records.Allocate(true)
	if !ok {
		return ErrNoRoom
	}
	v.save.queues = append(v.save.queues, record)
	contexts := &e.records.Queue(record).Contexts
	for i := range contexts {
		var saved savedContext
		size, err := binary.Decode(body, binary.LittleEndian, &saved)
		if err != nil || saved.State == table.StateStaging || saved.State > table.StateUndone {
			return errDamaged
		}
		body = body[size:]
		contexts[i] = table.Context{
			Version: saved.Version, Seal: saved.Seal, Group: saved.Group, Received: saved.Received,
			Row: saved.Row, State: saved.State, Flags: saved.Flags,
		}
		if saved.State != table.StateCommitted {
			continue
		}
		if len(body) < wire.PageBytes {
			return errDamaged
		}
		if contexts[i].Slot, ok = e.storePage(body); !ok {
			return ErrNoRoom
		}
		body = body[wire.PageBytes:]
	}
	return nil
}

func (e *Engine) restoreColumn(v *volume, body []byte) error {
	group, rows, ok := message.Cut[uint32](body)
	if _, twice := v.columns[group]; !ok || twice || len(rows)%savedRowBytes != 0 {
		return errDamaged
	}
	if !e.addColumn(v, table.ColumnKey{Volume: v.number, Group: group}, 0, 0) {
		return ErrNoRoom
	}
	column := v.columns[group]
	copies := make([]pageCopy, 0, wire.Rows)
	for saved := range slices.Chunk(rows, savedRowBytes) {
		row := binary.LittleEndian.Uint16(saved)
		if row >= wire.Rows || column.Slots[row] != dedup.Zero {
			return errDamaged
		}
		slot, ok := e.store.Allocate()
		if !ok {
			return ErrNoRoom
		}
		column.Slots[row], column.Seals[row] = slot, [wire.SealBytes]byte(saved[2:])
		e.countLogical(dedup.Zero, slot)
		copies = append(copies, pageCopy{to: e.store.Page(slot), from: saved[2+wire.SealBytes:]})
	}
	copyPages(copies)
	for row, slot := range column.Slots {
		e.deduplicate(column.Column, uint16(row), slot)
	}
	return nil
}

type pageCopy struct {
	to   *[wire.PageBytes]byte
	from []byte
}

// copyPages uses several processors. The first write to a page of new memory is a fault, and
// those take longer than all the rest of a restore.
func copyPages(copies []pageCopy) {
	const sharePages = wire.Rows / 4
	var copiers sync.WaitGroup
	for share := range slices.Chunk(copies, sharePages) {
		copiers.Go(func() {
			for _, each := range share {
				copy(each.to[:], each.from)
			}
		})
	}
	copiers.Wait()
}

// storePage returns a slot with a copy of the page that data starts with.
func (e *Engine) storePage(data []byte) (dedup.Slot, bool) {
	slot, ok := e.store.Allocate()
	if !ok {
		return dedup.Zero, false
	}
	copy(e.store.Page(slot)[:], data)
	shared := e.store.Share(slot)
	if shared != slot {
		e.store.Release(slot)
	}
	return shared, true
}

// RestoreRemovals takes in what Removals returned. Old records are never wrong.
func (e *Engine) RestoreRemovals(records []byte) { e.takeRemoved(records) }
