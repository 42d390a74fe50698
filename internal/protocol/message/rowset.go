package message

import (
	"math/bits"

	"github.com/memx/memx/internal/protocol/wire"
)

// RowSet is a set of a group's rows.
type RowSet [wire.Rows / 64]uint64

// Add puts a row in the set.
func (s *RowSet) Add(row uint16) { s[row/64] |= 1 << (row % 64) }

// Remove takes a row out of the set.
func (s *RowSet) Remove(row uint16) { s[row/64] &^= 1 << (row % 64) }

// Has reports whether a row is in the set.
func (s *RowSet) Has(row uint16) bool { return s[row/64]&(1<<(row%64)) != 0 }

// AllRows returns the set of every row.
func AllRows() (s RowSet) {
	for i := range s {
		s[i] = ^uint64(0)
	}
	return s
}

// Merge adds the rows of another set.
func (s *RowSet) Merge(other RowSet) {
	for i, word := range other {
		s[i] |= word
	}
}

// First returns the lowest row, if there is one.
func (s *RowSet) First() (row uint16, ok bool) {
	for i, word := range s {
		if word != 0 {
			return uint16(i*64 + bits.TrailingZeros64(word)), true
		}
	}
	return 0, false
}

// Len returns the number of rows.
func (s *RowSet) Len() int {
	count := 0
	for _, word := range s {
		count += bits.OnesCount64(word)
	}
	return count
}
