package dedup

import (
	"fmt"
	"math/bits"

	"github.com/zeebo/xxh3"
)

// State is what a Store has outside its Memory. Later releases read it, by the names of the fields.
type State struct {
	Buckets    int
	LimitPages int64
	Slabs      []SlabState
}

// SlabState is one slab's.
type SlabState struct {
	Index uint32
	Free  Slot // the head of its free list
	Used  int
}

// HandOver returns what TakeOver needs, which holds until the store is next changed.
func (s *Store) HandOver() State {
	state := State{Buckets: len(s.buckets), LimitPages: s.limitPages}
	for index, each := range s.slabs {
		if each != nil {
			state.Slabs = append(state.Slabs, SlabState{Index: uint32(index), Free: each.free, Used: each.used})
		}
	}
	return state
}

// Check reports whether a store could be in this state.
func (state *State) Check() error {
	if state.Buckets > maxBuckets || bits.OnesCount(uint(state.Buckets)) != 1 || state.Buckets < 0 {
		return fmt.Errorf("an index of %d buckets", state.Buckets)
	}
	var previous uint32
	for _, each := range state.Slabs {
		inOrder := each.Index > previous && each.Index < MaxSlabs
		hasRoom := each.Used >= 0 && each.Used < SlabPages && uint32(each.Free/SlabPages) == each.Index
		if !inOrder || !hasRoom && each.Used != SlabPages {
			return fmt.Errorf("slab %d with %d pages in use", each.Index, each.Used)
		}
		previous = each.Index
	}
	return nil
}

// TakeOver returns a store that goes on where the last one on this Memory left off,
// with no slab retired. It changes nothing in the Memory, and maps no slab.
func TakeOver(memory Memory, state *State) (*Store, error) {
	if err := state.Check(); err != nil {
		return nil, err
	}
	s := &Store{memory: memory, hash: xxh3.Hash, limitPages: state.LimitPages}
	for _, each := range state.Slabs {
		if !memory.Holds(each.Index) {
			return nil, fmt.Errorf("slab %d is missing", each.Index)
		}
		s.hold(each.Index, &slab{pages: memory.Index().pages(each.Index), free: each.Free, used: each.Used})
	}
	s.buckets = memory.Index().buckets(state.Buckets)
	s.sortOpen()
	memory.Index().noteInherited(state)
	return s, nil
}
