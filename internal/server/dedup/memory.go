package dedup

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// Sizes of the memory that a Store draws on.
const (
	PageBytes = 4096
	// SlabPages is the number of pages that are added and released together.
	SlabPages = 2048
	// SlabBytes is the size of a slab.
	SlabBytes = SlabPages * PageBytes
	// MaxSlabs keeps a process below Linux's default limit on mappings.
	MaxSlabs = 56 << 10
)

// Memory provides slabs outside the Go heap.
type Memory interface {
	// NewSlab returns SlabBytes of zeros and an index, from 1 to MaxSlabs-1,
	// that no other slab has.
	NewSlab() (index uint32, slab []byte, err error)
	// FreeSlab gives a slab back to the system.
	FreeSlab(index uint32)
	// Holds reports whether a slab is in use.
	Holds(index uint32) bool
	// Slab returns a slab that is in use. One that was inherited is mapped now, if it has not been.
	Slab(index uint32) []byte
	// LonePage returns a page of an inherited slab that would take long to map, and otherwise nil.
	// The page lasts until the engine's present turn is over.
	LonePage(slot Slot) *[PageBytes]byte
	// Overtaxed reports whether a page would need LonePage, and this turn has had its share of those.
	Overtaxed(slot Slot) bool
	// Index returns the memory for what a Store knows of its pages.
	Index() *Index
}

// Anonymous is Memory that only this process sees. The zero value is ready for use.
type Anonymous struct {
	slabs [][]byte
	free  []uint32
	index Index
}

// NewSlab implements Memory.
func (a *Anonymous) NewSlab() (uint32, []byte, error) {
	if len(a.free) == 0 {
		if len(a.slabs) == MaxSlabs-1 {
			return 0, nil, fmt.Errorf("all %d slabs are in use", len(a.slabs))
		}
		a.slabs = append(a.slabs, nil)
		a.free = append(a.free, uint32(len(a.slabs)))
	}
	slab, err := unix.Mmap(-1, 0, SlabBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return 0, nil, fmt.Errorf("map a slab: %w", err)
	}
	// Clients' pages do not belong in a core dump.
	_ = unix.Madvise(slab, unix.MADV_DONTDUMP)
	index := a.free[len(a.free)-1]
	a.free, a.slabs[index-1] = a.free[:len(a.free)-1], slab
	return index, slab, nil
}

// FreeSlab implements Memory.
func (a *Anonymous) FreeSlab(index uint32) {
	_ = unix.Munmap(a.slabs[index-1]) // fails only for a range that is not a mapping
	a.slabs[index-1], a.free = nil, append(a.free, index)
}

// Holds implements Memory.
func (a *Anonymous) Holds(index uint32) bool {
	return index != 0 && int(index) <= len(a.slabs) && a.slabs[index-1] != nil
}

// Slab implements Memory.
func (a *Anonymous) Slab(index uint32) []byte { return a.slabs[index-1] }

// LonePage implements Memory.
func (a *Anonymous) LonePage(Slot) *[PageBytes]byte { return nil }

// Overtaxed implements Memory.
func (a *Anonymous) Overtaxed(Slot) bool { return false }

// Index implements Memory.
func (a *Anonymous) Index() *Index { return &a.index }
