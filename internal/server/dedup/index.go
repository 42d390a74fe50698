package dedup

import (
	"errors"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/inherit"
)

// An index's file has the states of each possible slab's pages, and then the buckets.
// Only what is in use takes memory.
const (
	maxBuckets     = 1 << 25
	statesBytes    = SlabPages * int(unsafe.Sizeof(pageState{}))
	bucketsOffset  = MaxSlabs * statesBytes
	indexFileBytes = bucketsOffset + maxBuckets*int(unsafe.Sizeof(bucket{}))
)

// Index is the memory for a Store's reference counts and hash table. It outlasts the
// Store, so that the next can take over with no copy. The zero value keeps them on the heap.
type Index struct {
	file   int
	memory []byte // all of the file, or nil if there is none

	heapPages   map[uint32][]pageState
	heapBuckets []bucket

	// untouched is what was inherited and is not yet in this process's page tables.
	untouched [][]byte
}

// NewIndex returns an index in a file, which outlasts an exec too.
func NewIndex() (*Index, error) {
	file, err := inherit.NewMemory("memx-index", int64(indexFileBytes))
	if err != nil {
		return nil, err
	}
	index, err := OpenIndex(file)
	if err != nil {
		unix.Close(file)
	}
	return index, err
}

// OpenIndex takes the descriptor of an earlier index.
func OpenIndex(file int) (*Index, error) {
	memory, err := inherit.Map(file, 0, indexFileBytes)
	if err != nil {
		return nil, err
	}
	return &Index{file: file, memory: memory}, nil
}

// Descriptor returns the file's, if there is one.
func (x *Index) Descriptor() (file int, ok bool) { return x.file, x.memory != nil }

// pages returns the states of a slab's pages, which are zero at first and after freePages.
func (x *Index) pages(slab uint32) []pageState {
	if x.memory != nil {
		return unsafe.Slice((*pageState)(unsafe.Pointer(&x.memory[int(slab)*statesBytes])), SlabPages)
	}
	if x.heapPages == nil {
		x.heapPages = map[uint32][]pageState{}
	}
	if x.heapPages[slab] == nil {
		x.heapPages[slab] = make([]pageState, SlabPages)
	}
	return x.heapPages[slab]
}

func (x *Index) freePages(slab uint32) {
	if x.memory == nil {
		delete(x.heapPages, slab)
	} else if inherit.Release(x.file, int64(slab)*int64(statesBytes), statesBytes) != nil {
		clear(x.pages(slab))
	}
}

// buckets returns the same table each time.
func (x *Index) buckets(count int) []bucket {
	if x.memory != nil {
		return unsafe.Slice((*bucket)(unsafe.Pointer(&x.memory[bucketsOffset])), count)
	}
	if len(x.heapBuckets) != count {
		x.heapBuckets = make([]bucket, count)
	}
	return x.heapBuckets
}

// noteInherited lists a store's parts for TouchSome.
func (x *Index) noteInherited(state *State) {
	if x.memory == nil || len(state.Slabs) == 0 {
		return
	}
	x.untouched = [][]byte{x.memory[bucketsOffset:][:state.Buckets*int(unsafe.Sizeof(bucket{}))]}
	for _, each := range state.Slabs {
		x.untouched = append(x.untouched, x.memory[int(each.Index)*statesBytes:][:statesBytes])
	}
}

// TouchSome brings some of an inherited index into the page tables, since only that
// is locked in memory. It reports whether more is left.
func (x *Index) TouchSome() (more bool) {
	for budget := inherit.TouchBytes; budget > 0 && len(x.untouched) > 0; {
		part := x.untouched[0][:min(len(x.untouched[0]), budget)]
		inherit.Touch(part)
		budget -= len(part)
		x.untouched[0] = x.untouched[0][len(part):]
		if len(x.untouched[0]) == 0 {
			x.untouched = x.untouched[1:]
		}
	}
	return len(x.untouched) > 0
}

// Close frees the memory.
func (x *Index) Close() (err error) {
	if x.memory != nil {
		err = errors.Join(unix.Munmap(x.memory), unix.Close(x.file))
	}
	*x = Index{}
	return err
}
