package guard

import (
	"maps"
	"math/big"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/memx/memx/internal/host/child"
	"github.com/memx/memx/internal/host/ext4"
)

const (
	// Failed blocks are kept as bitmaps of chunkBlocks each, which take 4 MiB at most.
	chunkBlocks = 4096
	maxChunks   = 8192
)

// failures remembers which blocks lack data that was written to them. The kernel reports
// a failed write-back to the last sync also if the file has long been deleted.
type failures struct {
	happened atomic.Bool

	mu      sync.Mutex
	chunks  map[int64]*big.Int
	unknown bool // something failed that is not in chunks
}

func (f *failures) noteOther() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.unknown = true
}

// noteWrite takes the outcome of a write or a discard.
func (f *failures) noteWrite(offset, length int64, err error) {
	switch {
	case isFull(err):
		f.add(offset/ext4.BlockBytes, (offset+length+ext4.BlockBytes-1)/ext4.BlockBytes)
	case err != nil:
		f.noteOther()
	case f.happened.Load():
		f.remove((offset+ext4.BlockBytes-1)/ext4.BlockBytes, (offset+length)/ext4.BlockBytes)
	}
}

func (f *failures) add(first, end int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.happened.Swap(true) {
		f.chunks = map[int64]*big.Int{}
	}
	for block := first; block < end; block++ {
		chunk := f.chunks[block/chunkBlocks]
		if chunk == nil {
			if len(f.chunks) == maxChunks {
				f.unknown = true
				return
			}
			chunk = new(big.Int)
			f.chunks[block/chunkBlocks] = chunk
		}
		chunk.SetBit(chunk, int(block%chunkBlocks), 1)
	}
}

func (f *failures) remove(first, end int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for index := first / chunkBlocks; index*chunkBlocks < end && len(f.chunks) > 0; index++ {
		chunk := f.chunks[index]
		if chunk == nil {
			continue
		}
		for block := max(first, index*chunkBlocks); block < min(end, (index+1)*chunkBlocks); block++ {
			chunk.SetBit(chunk, int(block%chunkBlocks), 0)
		}
		if chunk.Sign() == 0 {
			delete(f.chunks, index)
		}
	}
}

// span returns a range that has all the failed blocks, if there are any.
func (f *failures) span() (child.Range, bool) {
	const chunkBytes = chunkBlocks * ext4.BlockBytes
	f.mu.Lock()
	defer f.mu.Unlock()
	indexes := slices.Sorted(maps.Keys(f.chunks))
	if len(indexes) == 0 {
		return child.Range{}, false
	}
	first, last := indexes[0], indexes[len(indexes)-1]
	return child.Range{Offset: first * chunkBytes, Length: (last + 1 - first) * chunkBytes}, true
}

func (f *failures) allMoot() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.happened.Load() && !f.unknown && len(f.chunks) == 0
}
