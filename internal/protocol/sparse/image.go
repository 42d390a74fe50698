// Package sparse holds a volume's map as servers see it: a sparse array of
// bytes that travels as extents.
package sparse

import (
	"encoding/binary"
	"errors"
	"iter"
	"slices"
)

const (
	chunkBytes = 512
	// ExtentHeadBytes is the size of an extent's offset and length.
	ExtentHeadBytes = 8
	// MaxBytes bounds an image: an extent's offset has 48 bits.
	MaxBytes = 1 << 48
	// AnnexOffset starts the image's annex. The first release takes any byte there for
	// damage, so only servers that hide the annex from its clients are given it.
	AnnexOffset = 1 << 47
	// MinChunkRoom is the room that AppendChunks needs to make progress.
	MinChunkRoom = ExtentHeadBytes + chunkBytes
)

// ErrMalformed means that a list of extents is cut short or out of range.
var ErrMalformed = errors.New("malformed map extent")

// Image is an array of bytes that are zero until written. The zero value is empty.
type Image struct {
	chunks map[uint64]*[chunkBytes]byte
	order  []uint64
}

// Bytes returns the memory that the image's contents take.
func (im *Image) Bytes() int64 { return int64(len(im.order)) * chunkBytes }

// AppendExtent encodes one extent.
func AppendExtent(b []byte, offset uint64, data []byte) []byte {
	return append(binary.LittleEndian.AppendUint64(b, offset<<16|uint64(len(data))), data...)
}

// ExtentBytes returns the size of the first of a well-formed list of extents.
func ExtentBytes(extents []byte) int {
	_, data, _, _ := cutExtent(extents)
	return ExtentHeadBytes + len(data)
}

func cutExtent(b []byte) (offset uint64, data, rest []byte, ok bool) {
	if len(b) < ExtentHeadBytes {
		return 0, nil, nil, false
	}
	head := binary.LittleEndian.Uint64(b)
	offset, length, b := head>>16, head&0xffff, b[ExtentHeadBytes:]
	if length > uint64(len(b)) || offset+length > MaxBytes {
		return 0, nil, nil, false
	}
	return offset, b[:length], b[length:], true
}

// Apply writes a list of extents: all of them, or none.
func (im *Image) Apply(extents []byte) error {
	for rest := extents; len(rest) > 0; {
		var ok bool
		if _, _, rest, ok = cutExtent(rest); !ok {
			return ErrMalformed
		}
	}
	for len(extents) > 0 {
		offset, data, rest, _ := cutExtent(extents)
		im.write(offset, data)
		extents = rest
	}
	return nil
}

func (im *Image) write(offset uint64, data []byte) {
	for len(data) > 0 {
		index := offset / chunkBytes
		chunk := im.chunks[index]
		if chunk == nil {
			if im.chunks == nil {
				im.chunks = map[uint64]*[chunkBytes]byte{}
			}
			chunk = new([chunkBytes]byte)
			position, _ := slices.BinarySearch(im.order, index)
			im.chunks[index], im.order = chunk, slices.Insert(im.order, position, index)
		}
		n := copy(chunk[offset%chunkBytes:], data)
		if offset >= AnnexOffset && *chunk == [chunkBytes]byte{} {
			im.free(index) // the annex's entries come and go
		}
		offset, data = offset+uint64(n), data[n:]
	}
}

func (im *Image) free(index uint64) {
	position, _ := slices.BinarySearch(im.order, index)
	im.order = slices.Delete(im.order, position, position+1)
	delete(im.chunks, index)
}

// WithoutAnnex returns those of a well-formed list of extents that are below the annex.
func WithoutAnnex(extents []byte) (kept []byte) {
	for len(extents) > 0 {
		offset, data, rest, _ := cutExtent(extents)
		if offset < AnnexOffset {
			kept = AppendExtent(kept, offset, data)
		}
		extents = rest
	}
	return kept
}

// Read fills b from the given offset.
func (im *Image) Read(b []byte, offset uint64) {
	for len(b) > 0 {
		n := min(len(b), int(chunkBytes-offset%chunkBytes))
		if chunk := im.chunks[offset/chunkBytes]; chunk != nil {
			copy(b[:n], chunk[offset%chunkBytes:])
		} else {
			clear(b[:n])
		}
		offset, b = offset+uint64(n), b[n:]
	}
}

// Ranges yields, in order, the start and end of each run that may hold more than zeros.
func (im *Image) Ranges() iter.Seq2[uint64, uint64] {
	return func(yield func(start, end uint64) bool) {
		for _, index := range im.order {
			if !yield(index*chunkBytes, (index+1)*chunkBytes) {
				return
			}
		}
	}
}

// AppendChunks appends the image from an offset on, as extents, while b stays
// within limit. It returns the offset to go on from, or MaxBytes at the end.
func (im *Image) AppendChunks(b []byte, from uint64, limit int) (extents []byte, next uint64) {
	return im.AppendChunksBelow(b, from, MaxBytes, limit)
}

// AppendChunksBelow is AppendChunks for the image below an offset, which is AnnexOffset or MaxBytes.
func (im *Image) AppendChunksBelow(b []byte, from, end uint64, limit int) (extents []byte, next uint64) {
	position, _ := slices.BinarySearch(im.order, from/chunkBytes)
	for _, index := range im.order[position:] {
		if index*chunkBytes >= end {
			break
		}
		data := im.chunks[index][:]
		for len(data) > 0 && data[len(data)-1] == 0 {
			data = data[:len(data)-1]
		}
		if len(b)+ExtentHeadBytes+len(data) > limit {
			return b, index * chunkBytes
		}
		if len(data) > 0 {
			b = AppendExtent(b, index*chunkBytes, data)
		}
	}
	return b, MaxBytes
}
