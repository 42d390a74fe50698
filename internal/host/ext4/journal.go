package ext4

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// This file reads the parts of ext4's disk format that locate the journal, and
// the journal's own lists of the blocks that it holds.

// BlockBytes is the block size of the filesystems that Format makes.
const BlockBytes = 4096

// ErrNoJournal means that a device has no ext4 with 4 KiB blocks and a journal inside it.
var ErrNoJournal = errors.New("no ext4 journal")

const (
	superblockOffset = 1024
	superblockMagic  = 0xef53
	hasJournal       = 0x4 // among the compatible features

	extentMagic      = 0xf30a
	extentEntryBytes = 12 // of a node's header, too
	// maxJournalBlocks is the most that mke2fs allows. Its extents fit in a tree of maxExtentDepth.
	maxJournalBlocks = 10_240_000
	maxExtentDepth   = 1

	journalMagic       = 0xc03b3998
	journalHeaderBytes = 12
	uuidBytes          = 16

	kindDescriptor = 1
	kindCommit     = 2
	kindSuperblock = 4

	feature64Bit      = 0x2
	featureChecksum2  = 0x8
	featureChecksum3  = 0x10
	featureFastCommit = 0x20

	defaultFastCommitBlocks = 256

	tagSameUUID = 0x2
	tagLast     = 0x8
)

// extent is a run of the device's blocks.
type extent struct{ start, blocks int64 }

func readBlock(device io.ReaderAt, number int64) ([]byte, error) {
	block := make([]byte, BlockBytes)
	_, err := device.ReadAt(block, number*BlockBytes)
	if errors.Is(err, io.EOF) {
		return nil, ErrNoJournal
	}
	if err != nil {
		return nil, fmt.Errorf("read block %d of the filesystem: %w", number, err)
	}
	return block, nil
}

// findJournal returns the journal's extents in order, from the superblock's copy of its inode.
func findJournal(device io.ReaderAt) ([]extent, error) {
	block, err := readBlock(device, 0)
	if err != nil {
		return nil, err
	}
	super := block[superblockOffset:]
	magic := binary.LittleEndian.Uint16(super[0x38:])
	logBlockKiB := binary.LittleEndian.Uint32(super[0x18:])
	features := binary.LittleEndian.Uint32(super[0x5c:])
	if magic != superblockMagic || logBlockKiB != 2 || features&hasJournal == 0 {
		return nil, ErrNoJournal
	}
	extents, err := readExtents(device, super[0x10c:][:60], maxExtentDepth)
	if err != nil {
		return nil, err
	}
	if blocks := countBlocks(extents); blocks == 0 || blocks > maxJournalBlocks {
		return nil, ErrNoJournal
	}
	return extents, nil
}

func countBlocks(extents []extent) (blocks int64) {
	for _, e := range extents {
		blocks += e.blocks
	}
	return blocks
}

func readExtents(device io.ReaderAt, node []byte, maxDepth int) ([]extent, error) {
	le := binary.LittleEndian
	entries, depth := int(le.Uint16(node[2:])), int(le.Uint16(node[6:]))
	if le.Uint16(node) != extentMagic || depth > maxDepth || (entries+1)*extentEntryBytes > len(node) {
		return nil, ErrNoJournal
	}
	var extents []extent
	for i := range entries {
		entry := node[(i+1)*extentEntryBytes:]
		if depth == 0 {
			start := int64(le.Uint16(entry[6:]))<<32 | int64(le.Uint32(entry[8:]))
			extents = append(extents, extent{start: start, blocks: int64(le.Uint16(entry[4:]))})
			continue
		}
		child, err := readBlock(device, int64(le.Uint16(entry[8:]))<<32|int64(le.Uint32(entry[4:])))
		if err != nil {
			return nil, err
		}
		below, err := readExtents(device, child, depth-1)
		if err != nil {
			return nil, err
		}
		extents = append(extents, below...)
	}
	return extents, nil
}

// parseHeader returns kind 0 for the journal's copy of a filesystem block. The
// kernel alters a copy that would start with the magic number.
func parseHeader(block []byte) (kind, sequence uint32) {
	if binary.BigEndian.Uint32(block) != journalMagic {
		return 0, 0
	}
	return binary.BigEndian.Uint32(block[4:]), binary.BigEndian.Uint32(block[8:])
}

// journalState is the journal's superblock. Positions count the journal's blocks.
type journalState struct {
	first, end int64  // the log goes round between these
	tail       int64  // the oldest transaction that may need replay, or 0 if there is none
	sequence   uint32 // of that transaction
	features   uint32
}

func parseJournalState(block []byte) journalState {
	be := binary.BigEndian
	s := journalState{
		end: int64(be.Uint32(block[0x10:])), first: int64(be.Uint32(block[0x14:])),
		sequence: be.Uint32(block[0x18:]), tail: int64(be.Uint32(block[0x1c:])), features: be.Uint32(block[0x28:]),
	}
	if s.features&featureFastCommit != 0 {
		fastCommitBlocks := int64(be.Uint32(block[0x54:]))
		if fastCommitBlocks == 0 {
			fastCommitBlocks = defaultFastCommitBlocks
		}
		s.end -= fastCommitBlocks
	}
	return s
}

func (s journalState) tagBytes() int {
	if s.features&featureChecksum3 != 0 {
		return 16
	}
	bytes := 8
	if s.features&feature64Bit != 0 {
		bytes += 4
	}
	if s.features&featureChecksum2 != 0 {
		bytes += 2
	}
	return bytes
}

// readTags passes on the numbers of the blocks whose copies follow a descriptor, and counts them.
func (s journalState) readTags(descriptor []byte, found func(number int64)) (count int64) {
	be, tagBytes := binary.BigEndian, s.tagBytes()
	if s.features&(featureChecksum2|featureChecksum3) != 0 {
		descriptor = descriptor[:len(descriptor)-4]
	}
	for at := journalHeaderBytes; at+tagBytes <= len(descriptor); at += tagBytes {
		tag := descriptor[at:]
		number := int64(be.Uint32(tag))
		if s.features&feature64Bit != 0 {
			number |= int64(be.Uint32(tag[8:])) << 32
		}
		found(number)
		count++
		flags := be.Uint16(tag[6:])
		if flags&tagLast != 0 {
			break
		}
		if flags&tagSameUUID == 0 {
			at += uuidBytes
		}
	}
	return count
}
