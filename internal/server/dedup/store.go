// Package dedup is a reference-counted store of 4 KiB pages in which equal
// pages share memory.
//
// A page is filled while its slot is private, and never changes once it has
// been offered to [Store.Share]: to change it, write a new slot and release the
// old one. That is all the copy on write there is, and it lets a kernel read
// the slabs while the store is in use.
package dedup

import (
	"math/bits"
	"slices"

	"github.com/zeebo/xxh3"
)

// Slot names a page: its slab's index times SlabPages, plus its place in the slab.
type Slot uint32

// Zero is the page of zeros. It takes no memory and needs no release.
const Zero Slot = 0

var zeroPage [PageBytes]byte

// sampleBytes is how much of a page is hashed at first.
const sampleBytes = 128

type bucket struct {
	first Slot
	crowd uint32 // the pages that were hashed whole, of those whose sample falls here
}

type pageState struct {
	// hash is the sample's hash, and below it the whole page's or 0. It is 0
	// while the page is not in the index.
	hash       uint64
	references uint32
	next       Slot // in its bucket, or in its slab's free list
}

type slab struct {
	memory []byte // nil in a slab that was taken over, until a page of it is needed
	pages  []pageState
	free   Slot
	used   int
	// retired slabs get no new pages, and theirs get no new references.
	retired bool
}

// Store holds pages. It is not safe for concurrent use.
type Store struct {
	memory     Memory
	hash       func(page []byte) uint64
	slabs      []*slab
	open       []uint32 // the slabs that have a free slot; the last is used first
	retired    []uint32
	buckets    []bucket
	held       int
	usedPages  int64
	limitPages int64
}

// NewStore returns an empty store that holds at most limitPages pages, and takes
// memory for them as it fills.
func NewStore(memory Memory, limitPages int64) *Store {
	// Two pages a bucket when full. The table never grows, so nothing stalls.
	buckets := memory.Index().buckets(min(1<<bits.Len64(uint64(limitPages/4)), maxBuckets))
	return &Store{memory: memory, hash: xxh3.Hash, buckets: buckets, limitPages: limitPages}
}

// SetLimit changes the most pages that the store holds. It frees nothing.
func (s *Store) SetLimit(limitPages int64) { s.limitPages = limitPages }

// Used returns the number of pages that take memory.
func (s *Store) Used() int64 { return s.usedPages }

// Slabs returns the number of slabs held.
func (s *Store) Slabs() int { return s.held }

func (s *Store) state(slot Slot) *pageState { return &s.slabs[slot/SlabPages].pages[slot%SlabPages] }

// Page returns a slot's memory, which must not be kept beyond the engine's present turn.
func (s *Store) Page(slot Slot) *[PageBytes]byte {
	if slot == Zero {
		return &zeroPage
	}
	from := s.slabs[slot/SlabPages]
	if from.memory == nil {
		if page := s.memory.LonePage(slot); page != nil {
			return page
		}
		from.memory = s.memory.Slab(uint32(slot / SlabPages))
	}
	return (*[PageBytes]byte)(from.memory[slot%SlabPages*PageBytes:])
}

// Exclusive reports whether releasing a slot would free a page.
func (s *Store) Exclusive(slot Slot) bool { return slot != Zero && s.state(slot).references == 1 }

// Allocate returns a private slot with one reference and arbitrary contents. It
// fails at the limit, or when the system has no memory.
func (s *Store) Allocate() (Slot, bool) {
	if s.usedPages >= s.limitPages || len(s.open) == 0 && !s.addSlab() {
		return Zero, false
	}
	return s.take(), true
}

// take allocates from the open slabs.
func (s *Store) take() Slot {
	from := s.slabs[s.open[len(s.open)-1]]
	slot := from.free
	state := s.state(slot)
	from.free, *state = state.next, pageState{references: 1}
	if from.used++; from.used == SlabPages {
		s.open = s.open[:len(s.open)-1]
	}
	s.usedPages++
	return slot
}

func (s *Store) addSlab() bool {
	index, memory, err := s.memory.NewSlab()
	if err != nil {
		return false
	}
	added := &slab{memory: memory, pages: s.memory.Index().pages(index), free: Slot(index * SlabPages)}
	for i := range SlabPages - 1 {
		added.pages[i].next = added.free + Slot(i) + 1
	}
	s.hold(index, added)
	return true
}

func (s *Store) hold(index uint32, added *slab) {
	for len(s.slabs) <= int(index) {
		s.slabs = append(s.slabs, nil)
	}
	s.slabs[index] = added
	s.held++
	s.usedPages += int64(added.used)
	if added.used < SlabPages {
		s.open = append(s.open, index)
	}
}

func (s *Store) freeSlab(index uint32) {
	s.memory.FreeSlab(index)
	s.memory.Index().freePages(index)
	s.slabs[index] = nil
}

// Share looks for another slot with the same contents. If there is one, it
// returns that slot with a new reference, and the caller should release its
// own. If not, it returns slot, which others may share from now on.
func (s *Store) Share(slot Slot) Slot {
	if slot == Zero || s.state(slot).hash != 0 {
		return slot
	}
	// Just after a reload, a kernel can store pages faster than they are mapped. They then stay unshared.
	if s.slabs[slot/SlabPages].memory == nil && s.memory.Overtaxed(slot) {
		return slot
	}
	page := s.Page(slot)
	if *page == zeroPage {
		return Zero
	}
	// Most pages differ from all others in their first bytes, and are never read
	// further. Only pages that start alike are hashed whole.
	hash := max(s.hash(page[:sampleBytes])>>32, 1) << 32
	equal, alike := s.find(hash, page)
	if crowd := s.crowd(hash); equal == Zero && (alike || *crowd > 0) {
		hash |= max(s.hash(page[:])>>32, 1)
		if equal, _ = s.find(hash, page); equal == Zero {
			*crowd++
		}
	}
	if equal != Zero {
		s.state(equal).references++
		return equal
	}
	state, bucket := s.state(slot), s.bucket(hash)
	state.hash, state.next, *bucket = hash, *bucket, slot
	return slot
}

// find returns a page with this hash and these contents, or Zero, and whether any has the hash.
func (s *Store) find(hash uint64, page *[PageBytes]byte) (equal Slot, alike bool) {
	for other := *s.bucket(hash); other != Zero; other = s.state(other).next {
		if state := s.state(other); state.hash == hash && !s.Retired(other) {
			if alike = true; state.references != ^uint32(0) && *s.Page(other) == *page {
				return other, true
			}
		}
	}
	return Zero, alike
}

func (s *Store) bucket(hash uint64) *Slot {
	return &s.buckets[(hash^hash>>32)&uint64(len(s.buckets)-1)].first
}

func (s *Store) crowd(hash uint64) *uint32 {
	return &s.buckets[hash>>32&uint64(len(s.buckets)-1)].crowd
}

// Release drops a reference, and frees the page with the last one.
func (s *Store) Release(slot Slot) {
	if slot == Zero {
		return
	}
	state := s.state(slot)
	if state.references == 0 {
		panic("dedup: release of a free slot")
	}
	if state.references--; state.references > 0 {
		return
	}
	if state.hash != 0 {
		link := s.bucket(state.hash)
		for *link != slot {
			link = &s.state(*link).next
		}
		if *link = state.next; uint32(state.hash) != 0 {
			*s.crowd(state.hash)--
		}
	}
	from := s.slabs[slot/SlabPages]
	if from.used == SlabPages {
		s.open = append(s.open, uint32(slot/SlabPages))
	}
	*state, from.free = pageState{next: from.free}, slot
	from.used--
	s.usedPages--
}

// Trim gives at most limit empty slabs back to the system, and has the fullest
// slabs used first so that the others can empty.
func (s *Store) Trim(limit int) {
	s.sortOpen()
	empty := 0
	for ; empty < min(limit, len(s.open)) && s.slabs[s.open[empty]].used == 0; empty++ {
		s.freeSlab(s.open[empty])
	}
	s.open, s.held = slices.Delete(s.open, 0, empty), s.held-empty
}

func (s *Store) sortOpen() {
	slices.SortFunc(s.open, func(a, b uint32) int { return s.slabs[a].used - s.slabs[b].used })
}

// Close frees every slab.
func (s *Store) Close() {
	for index, each := range s.slabs {
		if each != nil {
			s.freeSlab(uint32(index))
		}
	}
	*s = Store{}
}
