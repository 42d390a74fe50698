package serve

import (
	"math"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/dedup"
)

// sampleColumns keeps the counting for one reply well under a millisecond.
const sampleColumns = 256

// listDetails answers wire.OpDetails for as many of the IDs as fit.
func (e *Engine) listDetails(payload []byte) []byte {
	ids := message.All[uint64](payload)
	var body []byte
	for _, id := range ids[:min(len(ids), message.MaxDetails)] {
		v := e.volumes[id]
		if v == nil {
			continue
		}
		body = message.Append(body, message.Details{
			ID: id, StoredBytes: v.storedBytes(), Columns: uint32(len(v.columns)), SpareColumns: e.spareColumns(v),
			TornRows: uint32(len(v.torn)), ByWriter: v.health.byWriter, Health: v.health.reported,
		})
	}
	return body
}

func (e *Engine) spareColumns(v *volume) uint32 {
	if e.config.QuotaBytes == 0 {
		return math.MaxUint32
	}
	allowed := e.config.QuotaBytes / (wire.Rows * wire.PageBytes)
	return uint32(min(max(allowed-int64(len(v.columns)), 0), math.MaxUint32))
}

// storedBytes takes no lock: a slot that the kernel changes meanwhile counts either way.
func (v *volume) storedBytes() int64 {
	samples := min(len(v.groups), sampleColumns)
	if samples == 0 {
		return 0
	}
	var pages int64
	for i := range samples {
		group := v.groups[i*len(v.groups)/samples]
		for _, slot := range &v.columns[group].Slots {
			if slot != dedup.Zero {
				pages++
			}
		}
	}
	return pages * int64(len(v.groups)) / int64(samples) * wire.PageBytes
}
