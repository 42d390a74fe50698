package serve

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/sparse"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/dedup"
	"github.com/memx/memx/internal/server/table"
)

// A spill file is a magic and a version, and then blocks: a kind, a length, that many
// bytes, and a checksum of all three that is seeded with the block's offset.

const (
	spillMagic   = "memx spilled log"
	spillVersion = 1

	blockHeadBytes = 8
	maxBlockBytes  = 2 << 20
	savedRowBytes  = 2 + wire.SealBytes + wire.PageBytes
)

const (
	blockVolume uint32 = iota + 1
	blockMap
	blockTorn
	blockColumn
	blockEnd
)

var (
	errSpillDamaged = errors.New("it is damaged")
	// ErrNoRoom means that a saved log is more than the server can hold.
	ErrNoRoom = errors.New("it does not fit")
)

// savedVolume is the first block.
type savedVolume struct {
	ID, Tenancy, Epoch, Client, Owner uint64
	Stamp                             message.Stamp
	LogGroups                         uint32
	Won, Holder                       bool
	Name, Writer                      message.Text
}

// appendBlock takes the offset in the file of b's start.
func appendBlock(b []byte, offset int64, kind uint32, body []byte) []byte {
	start := len(b)
	b = append(binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(b, kind), uint32(len(body))), body...)
	return binary.LittleEndian.AppendUint64(b, xxh3.HashSeed(b[start:], uint64(offset)+uint64(start)))
}

// nextSpillBlock returns a column's worth of a frozen volume's file.
func (e *Engine) nextSpillBlock(v *volume) (data []byte, last bool) {
	s := &v.spill
	if s.offset == 0 {
		return e.spillHead(v), false
	}
	i, _ := slices.BinarySearch(v.groups, s.nextGroup)
	if i == len(v.groups) || v.groups[i] >= v.logGroups {
		return appendBlock(nil, s.offset, blockEnd, nil), true
	}
	s.nextGroup = v.groups[i] + 1
	column, body := v.columns[v.groups[i]], binary.LittleEndian.AppendUint32(nil, v.groups[i])
	column.Lock.Lock()
	slots, seals := column.Slots, column.Seals
	column.Lock.Unlock()
	for row, slot := range slots {
		if slot != dedup.Zero || seals[row] != [wire.SealBytes]byte{} {
			body = append(append(binary.LittleEndian.AppendUint16(body, uint16(row)), seals[row][:]...), e.store.Page(slot)[:]...)
		}
	}
	return appendBlock(nil, s.offset, blockColumn, body), false
}

func (e *Engine) spillHead(v *volume) []byte {
	head, _ := binary.Append(nil, binary.LittleEndian, savedVolume{ // it has a fixed size
		ID: v.id, Tenancy: v.tenancy, Epoch: v.epoch, Client: v.client, Owner: v.owner, Stamp: v.stamp, LogGroups: v.logGroups,
		Won: v.won, Holder: v.holder, Name: v.name, Writer: v.writerName,
	})
	data := appendBlock(binary.LittleEndian.AppendUint32([]byte(spillMagic), spillVersion), 0, blockVolume, head)
	for from := uint64(0); v.copy != nil && from < sparse.MaxBytes; {
		var extents []byte
		extents, from = v.copy.AppendChunks(nil, from, maxBlockBytes)
		data = appendBlock(data, 0, blockMap, extents)
	}
	torn := maps.Clone(v.torn)
	if v.writer != nil {
		for _, record := range v.writer.queues {
			noteTorn(torn, e.records.Queue(record))
		}
	}
	for positions := slices.SortedFunc(maps.Keys(torn), message.Position.Compare); len(positions) > 0; {
		body, count := message.Fit(positions)
		data, positions = appendBlock(data, 0, blockTorn, body), positions[count:]
	}
	return data
}

// blockReader reads a spill file.
type blockReader struct {
	io.Reader
	offset uint64
}

func (r *blockReader) read(bytes int) ([]byte, error) {
	b := make([]byte, bytes)
	_, err := io.ReadFull(r, b)
	if r.offset += uint64(bytes); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errSpillDamaged
	}
	return b, err
}

func (r *blockReader) next() (kind uint32, body []byte, err error) {
	start := r.offset
	head, err := r.read(blockHeadBytes)
	if err != nil {
		return 0, nil, err
	}
	length := int(min(binary.LittleEndian.Uint32(head[4:]), maxBlockBytes))
	rest, err := r.read(length + 8)
	if err == nil && binary.LittleEndian.Uint64(rest[length:]) != xxh3.HashSeed(slices.Concat(head, rest[:length]), start) {
		err = errSpillDamaged
	}
	return binary.LittleEndian.Uint32(head), rest[:length], err
}

// Restore takes in the file that was saved for a volume: all of it, or nothing. It comes before any frame.
func (e *Engine) Restore(id uint64, file io.Reader) error {
	r := &blockReader{Reader: file}
	start, err := r.read(len(spillMagic) + 4)
	if err != nil {
		return err
	} else if string(start[:len(spillMagic)]) != spillMagic {
		return errSpillDamaged
	} else if version := binary.LittleEndian.Uint32(start[len(spillMagic):]); version != spillVersion {
		return fmt.Errorf("it has format %d, from a newer memx: upgrade this host", version)
	}
	kind, body, err := r.next()
	if err != nil {
		return err
	}
	var head savedVolume
	if _, err := binary.Decode(body, binary.LittleEndian, &head); err != nil || kind != blockVolume || head.ID != id || head.LogGroups == 0 || e.volumes[id] != nil {
		return errSpillDamaged
	}
	v := e.newVolume(&message.Open{ID: id, Name: head.Name})
	v.tenancy, v.epoch, v.client, v.stamp, v.logGroups = head.Tenancy, head.Epoch, head.Client, head.Stamp, head.LogGroups
	v.won, v.holder, v.writerName, v.owner, v.established = head.Won, head.Holder, head.Writer, head.Owner, true
	// Its writer may have been alive when this server stopped.
	v.priorUntil, v.renewedAt, v.spill = e.now+message.Lease, e.now, spillState{phase: saved, mayExist: true}
	for err == nil && kind != blockEnd {
		if kind, body, err = r.next(); err == nil {
			err = e.restoreBlock(v, kind, body)
		}
	}
	if err != nil {
		e.destroy(v)
		return err
	}
	e.config.Logger.Info("serving a saved write-back log again", "volume", v.name, "writer", v.writerName)
	return nil
}

func (e *Engine) restoreBlock(v *volume, kind uint32, body []byte) error {
	switch kind {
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
	case blockColumn:
		return e.restoreColumn(v, body)
	case blockEnd:
		return nil
	}
	return errSpillDamaged
}

func (e *Engine) restoreColumn(v *volume, body []byte) error {
	group, rows, ok := message.Cut[uint32](body)
	if _, twice := v.columns[group]; !ok || twice || group == math.MaxUint32 || len(rows)%savedRowBytes != 0 {
		return errSpillDamaged
	}
	if !e.addColumn(v, table.ColumnKey{Volume: v.number, Group: group}, 0, 0) {
		return ErrNoRoom
	}
	column := v.columns[group]
	for saved := range slices.Chunk(rows, savedRowBytes) {
		row := binary.LittleEndian.Uint16(saved)
		if row >= wire.Rows || column.Slots[row] != dedup.Zero {
			return errSpillDamaged
		}
		slot, ok := e.store.Allocate()
		if !ok {
			return ErrNoRoom
		}
		copy(e.store.Page(slot)[:], saved[2+wire.SealBytes:])
		if column.Slots[row] = e.store.Share(slot); column.Slots[row] != slot {
			e.store.Release(slot)
		}
		column.Seals[row] = [wire.SealBytes]byte(saved[2:])
		e.countLogical(dedup.Zero, column.Slots[row])
	}
	return nil
}
