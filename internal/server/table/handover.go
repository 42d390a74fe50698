package table

import (
	"fmt"
	"slices"

	"github.com/memx/memx/internal/server/dedup"
)

// RecordSlab is the state of one slab of Records. Later releases read it, by the names of the fields.
type RecordSlab struct {
	Index uint32
	Free  []Record
}

// HandOver returns what TakeOverRecords needs, which holds until the records are next changed.
func (r *Records) HandOver() (slabs []RecordSlab) {
	for _, index := range r.order {
		slabs = append(slabs, RecordSlab{Index: index, Free: r.slabs[index].free})
	}
	return slabs
}

// CheckRecords reports whether each record of the slabs is either free or in use, and that once.
func CheckRecords(slabs []RecordSlab, inUse []Record) error {
	seen := map[uint32]*[SlabRecords]bool{}
	all := slices.Clone(inUse)
	for _, each := range slabs {
		if each.Index == 0 || each.Index >= dedup.MaxSlabs || seen[each.Index] != nil {
			return fmt.Errorf("a slab of records with the index %d", each.Index)
		}
		if slices.ContainsFunc(each.Free, func(record Record) bool { return uint32(record/dedup.SlabPages) != each.Index }) {
			return fmt.Errorf("slab %d lists another's record", each.Index)
		}
		seen[each.Index] = new([SlabRecords]bool)
		all = append(all, each.Free...)
	}
	for _, record := range all {
		places, place := seen[uint32(record/dedup.SlabPages)], record%dedup.SlabPages
		if places == nil || place >= SlabRecords || places[place] {
			return fmt.Errorf("record %d is in no slab, or is listed twice", record)
		}
		places[place] = true
	}
	if len(all) != len(slabs)*SlabRecords {
		return fmt.Errorf("%d records in %d slabs", len(all), len(slabs))
	}
	return nil
}

// TakeOverRecords goes on where the last Records on this memory left off. It changes nothing in it.
func TakeOverRecords(memory dedup.Memory, slabs []RecordSlab) (*Records, error) {
	r := NewRecords(memory)
	for _, each := range slabs {
		if !memory.Holds(each.Index) {
			return nil, fmt.Errorf("slab %d is missing", each.Index)
		}
		r.slabs[each.Index] = &recordSlab{memory: memory.Slab(each.Index), free: each.Free}
		r.order = append(r.order, each.Index)
	}
	return r, nil
}
