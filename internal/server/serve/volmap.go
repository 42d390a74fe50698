package serve

import (
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/sparse"
	"github.com/memx/memx/internal/protocol/wire"
)

// maxMapBytes bounds the maps of all volumes together: room for about 100 TiB
// written at 4+1. Maps are outside the capacity, so that a full server can
// still record a failure.
const maxMapBytes = 256 << 20

func (e *Engine) mapBytes() int64 {
	var total int64
	for _, v := range e.volumes {
		for _, image := range [...]*sparse.Image{v.copy, v.draft} {
			if image != nil {
				total += image.Bytes()
			}
		}
	}
	return total
}

func (e *Engine) writeMap(v *volume, payload []byte) wire.Status {
	write, extents, ok := message.Cut[message.MapWrite](payload)
	if !ok || write.Action > message.MapPromote || write.Stamp.Epoch != v.epoch {
		return wire.StatusInvalid
	}
	if e.mapBytes() > maxMapBytes {
		return wire.StatusFull
	}
	if write.Action == message.MapBegin {
		v.draft = &sparse.Image{}
	}
	image := v.draft
	if write.Action == message.MapApply {
		image = v.copy
	}
	if image == nil || write.Action == message.MapApply && write.Previous != v.stamp {
		return wire.StatusOutOfOrder
	}
	if image.Apply(extents) != nil {
		return wire.StatusInvalid
	}
	if write.Action == message.MapApply || write.Action == message.MapPromote {
		v.copy, v.draft, v.stamp, v.holder = image, nil, write.Stamp, true
	}
	return wire.StatusOK
}

func (e *Engine) readMap(payload []byte) ([]byte, wire.Status) {
	read, _, ok := message.Cut[message.MapRead](payload)
	if !ok {
		return nil, wire.StatusInvalid
	}
	v := e.volumes[read.ID]
	if v == nil || v.copy == nil {
		return nil, wire.StatusNoVolume
	}
	headBytes := len(message.Append(nil, message.MapChunk{}))
	end := uint64(sparse.MaxBytes)
	if read.From < sparse.AnnexOffset {
		end = sparse.AnnexOffset // a client that knows of the annex asks for it separately
	}
	extents, next := v.copy.AppendChunksBelow(nil, read.From, end, wire.MaxBodyBytes-headBytes)
	return append(message.Append(nil, message.MapChunk{Stamp: v.stamp, Next: next}), extents...), wire.StatusOK
}
