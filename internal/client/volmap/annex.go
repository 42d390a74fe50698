package volmap

import (
	"encoding/binary"
	"errors"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/sparse"
)

// The annex holds what the first release does not know of: each member's generation,
// and the rows that a stale column has missed. A map is right without it, only more
// pessimistic, unless its root has featureMissedRows.

const (
	generationsOffset = sparse.AnnexOffset
	missedOffset      = sparse.AnnexOffset + 1<<20
	rowSetBytes       = 32
)

// ErrNoAnnex means that a copy of the map lacks the annex that it depends on.
var ErrNoAnnex = errors.New("the newest copy of the volume's map is on a server of an older release, and is not complete there: " +
	"bring the other servers back, or use --force at the cost of the groups that were catching up")

// RecordGeneration queues a member's generation for the holders. It returns the record's number.
func (m *Map) RecordGeneration(index uint16, generation uint64) uint64 {
	return m.record(generationsOffset+8*uint64(index), binary.LittleEndian.AppendUint64(nil, generation))
}

func decodeGenerations(image *sparse.Image, members int) []uint64 {
	generations := make([]uint64, members)
	for i := range generations {
		var b [8]byte
		image.Read(b[:], generationsOffset+8*uint64(i))
		generations[i] = binary.LittleEndian.Uint64(b[:])
	}
	return generations
}

func (m *Map) missedOffset(group uint32, column int) uint64 {
	return missedOffset + (uint64(group)*uint64(m.Width())+uint64(column))*rowSetBytes
}

// queueRows needs the lock.
func (m *Map) queueRows(group uint32, column int, rows message.RowSet) uint64 {
	return m.queue(m.missedOffset(group, column), message.Append(nil, rows))
}

// queueWordOf is queueRows for a change to one row, of which more fit in a batch.
func (m *Map) queueWordOf(at message.Position, column int, rows message.RowSet) uint64 {
	word := uint64(at.Row / 64)
	var data [8]byte
	binary.LittleEndian.PutUint64(data[:], rows[word])
	return m.queue(m.missedOffset(at.Group, column)+8*word, data[:])
}

// decodeMissed follows the decoding of the groups.
func (m *Map) decodeMissed(image *sparse.Image) error {
	for start, end := range image.Ranges() {
		for offset := max(start, missedOffset); offset < end; offset += rowSetBytes {
			var b [rowSetBytes]byte
			image.Read(b[:], offset)
			rows, _, _ := message.Cut[message.RowSet](b[:])
			if rows == (message.RowSet{}) {
				continue
			}
			index := (offset - missedOffset) / rowSetBytes
			group, column := index/uint64(m.Width()), int(index%uint64(m.Width()))
			if group >= uint64(m.groups()) {
				return ErrDamaged
			}
			m.adoptRows(uint32(group), column, rows)
		}
	}
	return nil
}

// adoptRows takes in a column's missed rows. A writer may have ended before it could
// clear those of a column that has caught up or moved, so that is done now.
func (m *Map) adoptRows(group uint32, column int, rows message.RowSet) {
	entry := m.Group(group)
	if entry == nil || !entry.Column(column).IsStale() || entry.Column(column).Member() == 0 {
		m.queueRows(group, column, message.RowSet{})
		return
	}
	m.makeLagging(group, column).rows[column] = rows
	m.reviewFeature(group)
}
