package bpf

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/inherit"
	"github.com/memx/memx/internal/server/dedup"
)

// A change to an array of maps takes effect at once, but the system call then
// waits some tens of milliseconds for an RCU grace period. So each change has a
// thread of its own, up to these bounds.
const (
	maxPublishing  = 64
	maxWithdrawing = 16
)

const spareLifetime = time.Second

type slab struct {
	index     uint32
	memory    []byte        // nil in an inherited slab until it is needed
	published chan struct{} // closed when the insertion has returned
	// descriptor is kept for the next program, or is -1. Without CAP_SYS_ADMIN there is no other way to an array.
	descriptor int
}

// release lets go of the array, which the outer map may still hold.
func (s slab) release() {
	if s.memory != nil {
		_ = unix.Munmap(s.memory) // fails only for a range that is not a mapping
	}
	if s.descriptor >= 0 {
		unix.Close(s.descriptor)
	}
}

type madeSlab struct {
	slab
	err error
}

// slabs is dedup.Memory that the responder sees too. Its methods are for one
// goroutine at a time, and never wait for a grace period, except closeSlabs.
type slabs struct {
	outer *ebpf.Map
	inUse map[uint32]slab
	spare chan madeSlab // nil until the first slab is asked for
	index *dedup.Index
	// descriptorLimit is above every descriptor that is kept.
	descriptorLimit int
	// unmapped are the inherited slabs that MapSome has not come to, and lonePages stand in for them.
	unmapped  []uint32
	lonePages [][]byte

	background              sync.WaitGroup
	publishing, withdrawing chan struct{}
	stopped                 atomic.Bool
	changing                sync.RWMutex // each change has it for reading

	mu          sync.Mutex
	lastIndex   uint32
	freeIndexes []uint32
}

// slabSpec mirrors slab_map in maps.h. Reading that from the object would lengthen a reload.
func slabSpec() *ebpf.MapSpec {
	return &ebpf.MapSpec{Name: "memx_slab", Type: ebpf.Array, Flags: unix.BPF_F_MMAPABLE, MaxEntries: 1, KeySize: 4, ValueSize: dedup.SlabBytes}
}

func newSlabs(outer *ebpf.Map) *slabs {
	return &slabs{
		outer: outer, inUse: map[uint32]slab{}, index: &dedup.Index{},
		publishing: make(chan struct{}, maxPublishing), withdrawing: make(chan struct{}, maxWithdrawing),
	}
}

// NewSlab hands out the spare, and starts on the next: clearing and mapping a
// slab takes milliseconds.
func (s *slabs) NewSlab() (uint32, []byte, error) {
	var made madeSlab
	if s.spare != nil {
		made = <-s.spare
	}
	if made.memory == nil {
		made.slab, made.err = s.create()
	}
	if s.spare = nil; made.err != nil {
		return 0, nil, made.err
	}
	spare := make(chan madeSlab)
	s.background.Go(func() { s.offerSpare(spare) })
	s.spare, s.inUse[made.index] = spare, made.slab
	return made.index, made.memory, nil
}

// offerSpare keeps a slab ready for a while. A server that has stopped growing has none.
func (s *slabs) offerSpare(spare chan<- madeSlab) {
	next, err := s.create()
	select {
	case spare <- madeSlab{next, err}:
	case <-time.After(spareLifetime):
		if close(spare); err == nil {
			s.withdraw(next)
		}
	}
}

func (s *slabs) create() (slab, error) {
	index, ok := s.takeIndex()
	if !ok {
		return slab{}, fmt.Errorf("all %d slabs are in use", dedup.MaxSlabs-1)
	}
	array, err := ebpf.NewMap(slabSpec())
	if err != nil {
		s.returnIndex(index)
		return slab{}, fmt.Errorf("make a slab: %w", err)
	}
	memory, err := mapMemory(array)
	if err != nil {
		_ = array.Close()
		s.returnIndex(index)
		return slab{}, err
	}
	descriptor := s.keepDescriptor(array)
	started, published := make(chan struct{}), make(chan struct{})
	s.background.Go(func() {
		defer close(published)
		close(started)
		// Should this fail, user space serves the slab's pages.
		s.change(s.publishing, func() error { return s.outer.Put(index, array) })
		_ = array.Close()
	})
	<-started // or it may queue behind the making of the next slab
	return slab{index, memory, published, descriptor}, nil
}

func (s *slabs) keepDescriptor(array *ebpf.Map) int {
	descriptor, err := inherit.Copy(array.FD())
	if err == nil && descriptor >= s.descriptorLimit {
		unix.Close(descriptor)
		return -1
	}
	return descriptor
}

func (s *slabs) Holds(index uint32) bool {
	_, held := s.inUse[index]
	return held
}

func (s *slabs) Index() *dedup.Index { return s.index }

// change changes the outer map when its turn comes, unless no program reads it any more.
func (s *slabs) change(turns chan struct{}, do func() error) (done bool) {
	turns <- struct{}{}
	defer func() { <-turns }()
	s.changing.RLock()
	defer s.changing.RUnlock()
	return !s.stopped.Load() && do() == nil
}

// FreeSlab keeps the index from reuse until the kernel has let go of the slab,
// or a program could take the old slab for the new.
func (s *slabs) FreeSlab(index uint32) {
	freed := s.inUse[index]
	delete(s.inUse, index)
	if s.stopped.Load() { // the array goes with the outer map
		freed.release()
		return
	}
	s.background.Go(func() { s.withdraw(freed) })
}

func (s *slabs) withdraw(freed slab) {
	<-freed.published
	freed.release()
	s.unpublish(freed.index)
}

func (s *slabs) unpublish(index uint32) {
	if s.change(s.withdrawing, func() error { return ignoreAbsent(s.outer.Delete(index)) }) {
		s.returnIndex(index)
	}
}

func ignoreAbsent(err error) error {
	if errors.Is(err, ebpf.ErrKeyNotExist) {
		return nil
	}
	return err
}

func (s *slabs) takeIndex() (uint32, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if last := len(s.freeIndexes) - 1; last >= 0 {
		index := s.freeIndexes[last]
		s.freeIndexes = s.freeIndexes[:last]
		return index, true
	}
	if s.lastIndex == dedup.MaxSlabs-1 {
		return 0, false
	}
	s.lastIndex++
	return s.lastIndex, true
}

func (s *slabs) returnIndex(index uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.freeIndexes = append(s.freeIndexes, index)
}

func (s *slabs) stopChanges() { s.stopped.Store(true) }

// closeSlabs follows stopChanges. It waits for the changes under way, and frees the spare.
func (s *slabs) closeSlabs() {
	if s.spare != nil {
		if spare := <-s.spare; spare.memory != nil {
			spare.release()
		}
	}
	s.spare = nil
	s.unmapLonePages()
	s.background.Wait()
}
