package dedup

import (
	"testing"

	"golang.org/x/sys/unix"
)

func takenBytes(t *testing.T, file int) int64 {
	var stat unix.Stat_t
	if err := unix.Fstat(file, &stat); err != nil {
		t.Fatal(err)
	}
	return stat.Blocks * 512
}

func TestAStoreInFilesIsTakenOverAndGivesItsMemoryBack(t *testing.T) {
	index, err := NewIndex()
	if err != nil {
		t.Fatal(err)
	}
	memory, err := NewFile(index)
	if err != nil {
		t.Fatal(err)
	}
	s := NewStore(memory, 1<<14)
	var slots []Slot
	for i := range uint32(2*SlabPages + 1) {
		slot, _ := put(s, i+1)
		slots = append(slots, slot)
	}
	state := s.HandOver()
	file, slabs := memory.HandOver()
	if index, err = OpenIndex(index.file); err != nil {
		t.Fatal(err)
	}
	memory = OpenFile(file, slabs, index)
	defer memory.Close()
	if s, err = TakeOver(memory, &state); err != nil {
		t.Fatal(err)
	}
	for index.TouchSome() {
	}
	for i, slot := range slots {
		if equal, _ := put(s, uint32(i+1)); equal != slot || *s.Page(slot) != pageOf(uint32(i+1)) {
			t.Fatalf("page %d is in slot %d, and its equal in %d", i, slot, equal)
		}
		s.Release(slot)
		s.Release(slot)
	}
	indexBytes := takenBytes(t, index.file)
	s.Trim(len(slabs))
	if pages, freed := takenBytes(t, file), indexBytes-takenBytes(t, index.file); pages != 0 || freed == 0 {
		t.Errorf("an empty store has %d bytes of pages, and freed %d of its index", pages, freed)
	}
	if _, slab, err := memory.NewSlab(); err != nil || [PageBytes]byte(slab) != zeroPage {
		t.Errorf("a slab that is used again is not zeros (%v)", err)
	}
}
