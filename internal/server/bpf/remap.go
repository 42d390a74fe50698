package bpf

import (
	"os"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/inherit"
	"github.com/memx/memx/internal/server/dedup"
)

// Mapping an array fills all its page tables at once, which takes about a tenth of a second for
// 4 GiB. So inherited slabs are mapped a few at a time, between frames. The pages that are needed
// before then are scattered over all of them, and each is mapped by itself for one turn.

const (
	// maxLonePages fits between dedup.MaxSlabs and Linux's default limit on mappings.
	maxLonePages = 6144
	// A slab takes as long to map as lonePagesPerSlab, and a turn spends as much time on each kind.
	lonePagesPerSlab = 8
	minSlabsPerTurn  = 2
	maxSlabsPerTurn  = 16
	// lonePagesPerTurn take a few milliseconds. Only pages that a request waits for go beyond it.
	lonePagesPerTurn = lonePagesPerSlab * maxSlabsPerTurn
)

func (s *slabs) Slab(index uint32) []byte {
	found := s.inUse[index]
	if found.memory == nil {
		found.memory = inherit.MustMap(found.descriptor, 0, dedup.SlabBytes)
		s.inUse[index] = found
	}
	return found.memory
}

func (s *slabs) LonePage(slot dedup.Slot) *[dedup.PageBytes]byte {
	from := s.inUse[uint32(slot/dedup.SlabPages)]
	if from.memory != nil || len(s.lonePages) == maxLonePages {
		return nil
	}
	offset, systemPageBytes := int(slot%dedup.SlabPages)*dedup.PageBytes, os.Getpagesize()
	within := offset % systemPageBytes
	memory := inherit.MustMap(from.descriptor, int64(offset-within), systemPageBytes)
	s.lonePages = append(s.lonePages, memory)
	return (*[dedup.PageBytes]byte)(memory[within:])
}

func (s *slabs) Overtaxed(slot dedup.Slot) bool {
	return len(s.lonePages) >= lonePagesPerTurn && s.inUse[uint32(slot/dedup.SlabPages)].memory == nil
}

func (s *slabs) unmapLonePages() {
	for _, memory := range s.lonePages {
		_ = unix.Munmap(memory) // fails only for a range that is not a mapping
	}
	s.lonePages = nil
}

func (s *slabs) MapSome() (more bool) {
	count := min(minSlabsPerTurn+len(s.lonePages)/lonePagesPerSlab, maxSlabsPerTurn, len(s.unmapped))
	s.unmapLonePages()
	if count == 0 {
		return s.index.TouchSome()
	}
	for _, index := range s.unmapped[:count] {
		if s.Holds(index) {
			s.Slab(index)
		}
	}
	s.unmapped = s.unmapped[count:]
	return true
}
