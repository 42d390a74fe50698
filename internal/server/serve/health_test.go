package serve

import (
	"encoding/binary"
	"testing"
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

func TestOnlyTheLatestRemovalsAreKept(t *testing.T) {
	r := startRig(t)
	for id := range uint64(maxRemovals + 10) {
		r.noteRemoved(message.Removed{ID: id, Epoch: 1})
	}
	if len(r.removals.epochs) != maxRemovals || r.wasRemoved(9, 1) || !r.wasRemoved(10, 1) || r.wasRemoved(10, 2) {
		t.Errorf("%d records, from %v on", len(r.removals.epochs), r.removedVolumes()[0])
	}
}

func TestAQuestionAboutARemovalDetachesNothing(t *testing.T) {
	r := startRig(t)
	r.writer()
	r.newCaller().send(wire.Header{Op: wire.OpDetached}, message.Append(nil, message.Detached{ID: 1}))
	r.dial().succeed(control(wire.OpRemoved, message.Removed{ID: 1}))
	if v := r.volumes[1]; v == nil || v.detached || len(r.removedVolumes()) > 0 {
		t.Errorf("the volume is %+v", v)
	}
}

func TestThePeerThatWasSilentLongestMakesRoom(t *testing.T) {
	var table peerTable
	address := func(i int) wire.MAC { return wire.MAC{2, 4: byte(i >> 8), 5: byte(i)} }
	for i := maxPeers; i >= 0; i-- {
		table.hear(time.Duration(maxPeers-i), address(i), &message.Announce{Incarnation: 1})
	}
	if len(table.byMAC) != maxPeers || table.hears(address(maxPeers)) || !table.hears(address(0)) {
		t.Errorf("%d peers", len(table.byMAC))
	}
}

func TestAFullListOfDetailsFitsAMessage(t *testing.T) {
	if size := message.MaxDetails * binary.Size(message.Details{}); size > wire.MaxBodyBytes {
		t.Errorf("%d bytes", size)
	}
}

func TestTheSizeOfALargeVolumeIsEstimated(t *testing.T) {
	const columns = 3 * sampleColumns
	r := newRig(t, 1500, 64<<20)
	defer r.Close()
	c := r.writer()
	for group := uint32(1); group < columns; group++ {
		c.succeed(&wire.Call{Op: wire.OpCreate, Group: group})
		if group >= columns/2 {
			c.succeed(write(group, 0, 0, cellOf(1)))
		}
	}
	details := message.All[message.Details](c.expect(wire.StatusOK, control(wire.OpDetails, uint64(1))).Reply)
	if len(details) != 1 || details[0].Columns != columns || details[0].StoredBytes != columns/2*wire.PageBytes {
		t.Errorf("got %+v", details)
	}
}
