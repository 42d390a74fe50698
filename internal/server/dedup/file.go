package dedup

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/inherit"
)

// File is Memory that outlasts an exec. One file without a name has a place for each possible slab.
type File struct {
	descriptor int
	index      *Index
	slabs      map[uint32][]byte // an inherited one is nil until it is needed
	lowestFree uint32            // no index below it is free
}

// NewFile returns a File that holds no slab, and takes the index.
func NewFile(index *Index) (*File, error) {
	descriptor, err := inherit.NewMemory("memx-pages", MaxSlabs*SlabBytes)
	if err != nil {
		return nil, err
	}
	return OpenFile(descriptor, nil, index), nil
}

// OpenFile takes what an earlier File's HandOver returned, and its index.
func OpenFile(descriptor int, slabs []uint32, index *Index) *File {
	f := &File{descriptor: descriptor, index: index, slabs: map[uint32][]byte{}, lowestFree: 1}
	for _, each := range slabs {
		f.slabs[each] = nil
	}
	return f
}

// HandOver returns the file and the slabs in use.
func (f *File) HandOver() (descriptor int, slabs []uint32) {
	return f.descriptor, slices.Sorted(maps.Keys(f.slabs))
}

// NewSlab implements Memory.
func (f *File) NewSlab() (uint32, []byte, error) {
	for f.Holds(f.lowestFree) {
		f.lowestFree++
	}
	index := f.lowestFree
	if index == MaxSlabs {
		return 0, nil, fmt.Errorf("all %d slabs are in use", len(f.slabs))
	}
	slab, err := inherit.Map(f.descriptor, int64(index)*SlabBytes, SlabBytes)
	if err != nil {
		return 0, nil, err
	}
	f.slabs[index] = slab
	return index, slab, nil
}

// FreeSlab implements Memory.
func (f *File) FreeSlab(index uint32) {
	if slab := f.slabs[index]; slab != nil {
		_ = unix.Munmap(slab) // fails only for a range that is not a mapping
	}
	f.slabs[index] = nil
	if inherit.Release(f.descriptor, int64(index)*SlabBytes, SlabBytes) != nil {
		return // it is not zeros, so it must not be handed out again
	}
	delete(f.slabs, index)
	f.lowestFree = min(f.lowestFree, index)
}

// Holds implements Memory.
func (f *File) Holds(index uint32) bool {
	_, held := f.slabs[index]
	return held
}

// Slab implements Memory.
func (f *File) Slab(index uint32) []byte {
	if f.slabs[index] == nil {
		f.slabs[index] = inherit.MustMap(f.descriptor, int64(index)*SlabBytes, SlabBytes)
	}
	return f.slabs[index]
}

// LonePage implements Memory. A slab's page tables fill as it is used.
func (f *File) LonePage(Slot) *[PageBytes]byte { return nil }

// Overtaxed implements Memory.
func (f *File) Overtaxed(Slot) bool { return false }

// Index implements Memory.
func (f *File) Index() *Index { return f.index }

// Close follows the freeing of all slabs.
func (f *File) Close() error { return errors.Join(unix.Close(f.descriptor), f.index.Close()) }
