package ext4

import (
	"io"
	"maps"
	"slices"
	"sync"
)

// Metadata tells the writes that ext4 cannot do without from those of file data.
//
// If a write to the journal fails, or one that puts a journaled block in its place, the
// kernel gives the journal up. Directories and extent trees lie among the data, but every
// such block is named in the journal before it is written in place, and that happens before
// the journal has gone round once. So the last names that passed are all that must be known.
//
// Its methods are safe for concurrent use.
type Metadata struct {
	journal []extent

	mu     sync.Mutex
	state  journalState
	names  []int64       // a ring with room for each block of the journal
	next   int           // in names
	latest map[int64]int // where in names a block was named last
}

// ReadMetadata finds the journal, and the blocks that it may still have to put in place.
// The error is ErrNoJournal if the device has none that it understands.
func ReadMetadata(device io.ReaderAt) (*Metadata, error) {
	journal, err := findJournal(device)
	if err != nil {
		return nil, err
	}
	block, err := readBlock(device, journal[0].start)
	if err != nil {
		return nil, err
	}
	if kind, _ := parseHeader(block); kind != kindSuperblock {
		return nil, ErrNoJournal
	}
	m := &Metadata{journal: journal, state: parseJournalState(block), latest: map[int64]int{}}
	blocks := countBlocks(journal)
	if m.state.first >= m.state.end || m.state.end > blocks {
		return nil, ErrNoJournal
	}
	m.names = make([]int64, blocks)
	if err := m.readLog(device); err != nil {
		return nil, err
	}
	return m, nil
}

// readLog goes through the transactions that a replay would.
func (m *Metadata) readLog(device io.ReaderAt) error {
	s := m.state
	length := s.end - s.first
	for passed := int64(0); s.tail >= s.first && s.tail != 0 && passed < length; passed++ {
		block, err := readBlock(device, m.locate(s.first+(s.tail-s.first+passed)%length))
		if err != nil {
			return err
		}
		switch kind, sequence := parseHeader(block); {
		case kind == 0 || sequence != s.sequence:
			return nil
		case kind == kindDescriptor:
			passed += s.readTags(block, m.name)
		case kind == kindCommit:
			s.sequence++
		}
	}
	return nil
}

// locate returns the device's block for a position in the journal.
func (m *Metadata) locate(position int64) int64 {
	i := 0
	for position >= m.journal[i].blocks {
		position -= m.journal[i].blocks
		i++
	}
	return m.journal[i].start + position
}

func (m *Metadata) name(block int64) {
	if oldest := m.names[m.next]; m.latest[oldest] == m.next {
		delete(m.latest, oldest)
	}
	m.names[m.next], m.latest[block] = block, m.next
	m.next = (m.next + 1) % len(m.names)
}

// JournalBytes returns the journal's size. It also bounds the metadata that waits to be written in place.
func (m *Metadata) JournalBytes() int64 { return int64(len(m.names)) * BlockBytes }

// blockRange returns the blocks that a range of bytes touches.
func blockRange(offset, length int64) (first, end int64) {
	return offset / BlockBytes, (offset + length + BlockBytes - 1) / BlockBytes
}

func (m *Metadata) inJournal(first, end int64) bool {
	return slices.ContainsFunc(m.journal, func(e extent) bool { return first < e.start+e.blocks && e.start < end })
}

// NoteWrite must see every write before the kernel hears that it is done.
func (m *Metadata) NoteWrite(data []byte, offset int64) {
	if offset%BlockBytes != 0 || !m.inJournal(blockRange(offset, int64(len(data)))) {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for number := offset / BlockBytes; len(data) >= BlockBytes; number++ {
		block := data[:BlockBytes]
		data = data[BlockBytes:]
		switch kind, _ := parseHeader(block); {
		case kind == kindSuperblock && number == m.journal[0].start:
			m.state = parseJournalState(block) // a mount changes the features
		case kind == kindDescriptor && m.inJournal(number, number+1):
			m.state.readTags(block, m.name)
		}
	}
}

// NoteDiscard forgets blocks that have been freed, and may hold file data next.
func (m *Metadata) NoteDiscard(offset, length int64) {
	first, end := (offset+BlockBytes-1)/BlockBytes, (offset+length)/BlockBytes
	m.mu.Lock()
	defer m.mu.Unlock()
	if end-first > int64(len(m.latest)) {
		maps.DeleteFunc(m.latest, func(block int64, _ int) bool { return first <= block && block < end })
		return
	}
	for block := first; block < end; block++ {
		delete(m.latest, block)
	}
}

// Overlaps reports whether a range has any of the superblock, the journal, or a block that
// the journal has named. The kernel may merge their writes with those of file data.
func (m *Metadata) Overlaps(offset, length int64) bool {
	first, end := blockRange(offset, length)
	if first == 0 || m.inJournal(first, end) {
		return true
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for block := first; block < end; block++ {
		if _, named := m.latest[block]; named {
			return true
		}
	}
	return false
}
