package serve

import (
	"encoding/binary"
	"maps"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/sparse"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/dedup"
	"github.com/memx/memx/internal/server/table"
)

// A saved volume is a magic and a version, and then blocks: a kind, a length, that many
// bytes, and a checksum of all three that is seeded with the block's offset. Version 1
// had only logs, and the kinds up to blockEnd. The StateDir encrypts version 2.

const (
	savedMagic   = "memx spilled log"
	savedVersion = 2
	// SavedLogV1 starts a saved log of version 1, which is stored as it is.
	SavedLogV1 = savedMagic + "\x01\x00\x00\x00"

	blockHeadBytes     = 8
	blockChecksumBytes = 8
	maxBlockBytes      = 2 << 20
	savedRowBytes      = 2 + wire.SealBytes + wire.PageBytes
	// An append ends with the column that takes it to appendBytes.
	appendBytes = 1 << 20
)

const (
	blockVolume uint32 = iota + 1
	blockMap
	blockTorn
	blockColumn
	blockEnd
	blockStanding
	blockQueue
	blockHealth
)

// savedVolume is the first block.
type savedVolume struct {
	ID, Tenancy, Epoch, Client, Owner uint64
	Stamp                             message.Stamp
	LogGroups                         uint32
	Won, Holder                       bool
	Name, Writer                      message.Text
}

// savedStanding is what version 2 adds to savedVolume.
type savedStanding struct {
	Generation, ClosedEpoch           uint64
	Established, Detached, Unattended bool
}

// summary is the fields of a volume that are saved. Other servers' notices change some of them.
type summary struct {
	savedVolume
	savedStanding
}

// savedContext is followed by the page that a committed write replaced.
type savedContext struct {
	Version  uint64
	Seal     [wire.SealBytes]byte
	Group    uint32
	Received uint32
	Row      uint8
	State    table.State
	Flags    uint16
}

func summarize(v *volume) summary {
	return summary{
		savedVolume{
			ID: v.id, Tenancy: v.tenancy, Epoch: v.epoch, Client: v.client, Owner: v.owner, Stamp: v.stamp, LogGroups: v.logGroups,
			Won: v.won, Holder: v.holder, Name: v.name, Writer: v.writerName,
		},
		savedStanding{
			Generation: v.generation, ClosedEpoch: v.closedEpoch,
			Established: v.established, Detached: v.detached, Unattended: v.unattended,
		},
	}
}

func inUse(slot dedup.Slot, seal *[wire.SealBytes]byte) bool {
	return slot != dedup.Zero || *seal != [wire.SealBytes]byte{}
}

// blockWriter builds blocks in place, so that a page is copied once.
type blockWriter struct {
	data   []byte
	offset int64 // in the file, of data's start
	start  int   // in data, of the block that is being built
}

func (w *blockWriter) begin(kind uint32) {
	w.start = len(w.data)
	w.data = binary.LittleEndian.AppendUint64(w.data, uint64(kind))
}

func (w *blockWriter) add(bytes []byte) { w.data = append(w.data, bytes...) }

func (w *blockWriter) end() {
	block := w.data[w.start:]
	binary.LittleEndian.PutUint32(block[4:], uint32(len(block)-blockHeadBytes))
	w.data = binary.LittleEndian.AppendUint64(w.data, xxh3.HashSeed(block, uint64(w.offset)+uint64(w.start)))
}

func (w *blockWriter) block(kind uint32, body []byte) {
	w.begin(kind)
	w.add(body)
	w.end()
}

func encode[F savedVolume | savedStanding | savedContext](fields F) []byte {
	encoded, _ := binary.Append(nil, binary.LittleEndian, fields) // each has a fixed size
	return encoded
}

// appendBlocks fills an empty buffer with the next part of a frozen volume's file.
func (e *Engine) appendBlocks(buffer []byte, d *draft) []byte {
	v, w := d.volume, &blockWriter{data: buffer, offset: d.offset}
	if d.offset == 0 {
		e.writeHead(w, d)
	}
	first, _ := slices.BinarySearch(v.groups, d.nextGroup)
	for _, group := range v.groups[first:] {
		if d.logOnly && group >= v.logGroups {
			break
		}
		if len(w.data) >= appendBytes {
			d.nextGroup = group
			return w.data
		}
		e.writeColumn(w, group, v.columns[group].Column)
	}
	w.block(blockEnd, nil)
	d.complete = true
	return w.data
}

func (e *Engine) writeHead(w *blockWriter, d *draft) {
	v := d.volume
	w.add(binary.LittleEndian.AppendUint32([]byte(savedMagic), savedVersion))
	head := d.summary
	if d.stub {
		head = head.asStub()
	}
	w.block(blockVolume, encode(head.savedVolume))
	w.block(blockStanding, encode(head.savedStanding))
	w.block(blockHealth, message.Append(nil, v.health.reported))
	if d.stub {
		return
	}
	for from := uint64(0); v.copy != nil && from < sparse.MaxBytes; {
		var extents []byte
		extents, from = v.copy.AppendChunks(nil, from, maxBlockBytes)
		w.block(blockMap, extents)
	}
	for positions := slices.SortedFunc(maps.Keys(v.torn), message.Position.Compare); len(positions) > 0; {
		body, count := message.Fit(positions)
		w.block(blockTorn, body)
		positions = positions[count:]
	}
	for _, record := range v.queues() {
		e.writeQueue(w, e.records.Queue(record))
	}
}

// writeQueue needs no lock, since the kernel has stopped using the queue.
func (e *Engine) writeQueue(w *blockWriter, queue *table.Queue) {
	w.begin(blockQueue)
	for _, context := range &queue.Contexts {
		if context.State == table.StateStaging {
			// It has changed nothing yet, and starts afresh when it is sent again.
			context = table.Context{Version: context.Version - 1}
		}
		w.add(encode(savedContext{
			Version: context.Version, Seal: context.Seal, Group: context.Group, Received: context.Received,
			Row: context.Row, State: context.State, Flags: context.Flags,
		}))
		if context.State == table.StateCommitted {
			w.add(e.store.Page(context.Slot)[:])
		}
	}
	w.end()
}

func (e *Engine) writeColumn(w *blockWriter, group uint32, column *table.Column) {
	column.Lock.Lock()
	slots, seals := column.Slots, column.Seals
	column.Lock.Unlock()
	w.begin(blockColumn)
	w.data = binary.LittleEndian.AppendUint32(w.data, group)
	for row, slot := range slots {
		if inUse(slot, &seals[row]) {
			w.data = binary.LittleEndian.AppendUint16(w.data, uint16(row))
			w.add(seals[row][:])
			w.add(e.store.Page(slot)[:])
		}
	}
	w.end()
}
