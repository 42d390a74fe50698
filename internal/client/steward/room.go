package steward

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	// Unlimited is the room that nothing bounds.
	Unlimited = math.MaxInt64

	columnBytes = wire.Rows * wire.PageBytes
	// A server keeps this share of its capacity in reserve, up to maxServerReserveBytes.
	serverReserveShare    = 16
	maxServerReserveBytes = 16 << 20
	// joinPatience is how long Capacity waits for servers that are still opening the volume.
	joinPatience = 200 * time.Millisecond
)

// Room is client.Room.
type Room struct{ FreeBytes, QuotaFreeBytes, TotalBytes int64 }

// offer is what one server has for the volume, in bytes of its own memory.
type offer struct {
	total, free int64
	quota       int64 // Unlimited if there is none
	columns     int64 // what the volume's columns take when they are full
}

// Room asks the servers how much more of the volume's data they take.
func (v *Volume) Room() (Room, error) {
	v.refresh()
	hasQuota := func(m *member) bool { return m.quotaBytes != 0 }
	offers, err := v.offers(slices.ContainsFunc(v.members, hasQuota))
	if err != nil {
		return Room{}, err
	}
	return Room{
		FreeBytes:      v.fit(offers, func(o offer) int64 { return o.free }),
		QuotaFreeBytes: v.fit(offers, offer.quotaLeft),
		TotalBytes:     v.fit(offers, func(o offer) int64 { return min(o.total, o.quota) }),
	}, nil
}

// Capacity returns how much data the volume can hold, with what it holds now.
func (v *Volume) Capacity() (int64, error) {
	v.awaitUntil(v.now+joinPatience, v.allJoined)
	v.refresh()
	offers, err := v.offers(true)
	if err != nil {
		return 0, err
	}
	// Columns may be sparse, so this errs towards more room.
	return v.fit(offers, func(o offer) int64 { return min(o.free+o.columns, o.total, o.quota) }), nil
}

func (v *Volume) allJoined() bool {
	for _, s := range v.connected() {
		if !slices.ContainsFunc(v.members, func(m *member) bool { return m.server == s && m.up() }) {
			return false
		}
	}
	return true
}

// offers describes the servers that take columns. Counting the columns reads the whole map.
func (v *Volume) offers(countColumns bool) ([]offer, error) {
	columns := map[uint16]int64{}
	if countColumns {
		for _, entry := range v.Shared.Map.Groups(0) {
			for c := range entry {
				columns[entry.Column(c).Member()]++
			}
			v.pace(scanGroups)
		}
	}
	var offers []offer
	for _, m := range v.takers() {
		info := &m.server.info
		o := offer{quota: cmp.Or(m.quotaBytes, Unlimited), columns: columns[m.index] * columnBytes}
		o.total = info.CapacityBytes - min(info.CapacityBytes/serverReserveShare, maxServerReserveBytes)
		o.free = o.total - info.UsedBytes - info.IndexBytes
		if info.AtQuota && m.quotaBytes == 0 {
			o.quota = o.columns // an older server tells only that it has been reached
		}
		offers = append(offers, o)
	}
	if len(offers) < v.root.K {
		return nil, cmp.Or(v.failure, lane.ErrUnavailable)
	}
	return offers, v.failure
}

func (o offer) quotaLeft() int64 {
	if o.quota == Unlimited {
		return Unlimited
	}
	return o.quota/columnBytes*columnBytes - o.columns
}

// fit returns how much data fits if each server gives the bytes that share returns.
// With too few servers for a whole group, groups are placed on those that there are.
func (v *Volume) fit(offers []offer, share func(offer) int64) int64 {
	shares := make([]int64, len(offers))
	for i, o := range offers {
		shares[i] = share(o)
	}
	depth := columnDepth(shares, min(v.Shared.Map.Width(), len(shares)))
	if k := int64(v.root.K); depth < Unlimited/k {
		return depth * k
	}
	return Unlimited
}

// columnDepth returns how many bytes each of width columns can have, if no server holds
// two columns of one row. A server with more than that is of no more use than one with just that.
func columnDepth(shares []int64, width int) int64 {
	slices.Sort(shares)
	depth, sum := int64(Unlimited), int64(0)
	for i, share := range shares {
		if share >= Unlimited-sum {
			break
		}
		sum += max(share, 0)
		// The larger servers take one column each at most, and these must take the rest.
		if rest := width - (len(shares) - 1 - i); rest > 0 {
			depth = min(depth, sum/int64(rest))
		}
	}
	return depth
}
