package sim

import (
	"errors"
	"testing"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/steward"
)

func TestAFlushWithTheReserveOutlivesRowsThatWereSentWithout(t *testing.T) {
	for delay := time.Duration(0); delay < time.Millisecond; delay += 50 * time.Microsecond {
		s := newScene(t, 1, 1, 0)
		s.add(8<<20, "")
		c := s.newClient("buffered")
		s.writers = append(s.writers, &writer{client: c})
		c.attach(steward.Attachment{Name: volumeName, SizeBytes: 1 << 20, K: 1, Queues: 1}, lane.Config{Ops: 16, BufferBytes: 1 << 20}, func() {})
		s.await("the attach", time.Minute, c.writing)
		s.fillGroups(c, 1, 1)
		s.runFor(time.Second)

		// The idle volume does not hear that the server fills, and so buffers the next write.
		other := s.try(steward.Attachment{Name: "other", SizeBytes: 16 << 20, K: 1})
		var err error
		for row := int64(0); row < 4096 && err == nil; row++ {
			err = s.io(other, lane.KindWrite, row*s.rowBytes(), s.row(100+uint64(row)))
		}
		if !errors.Is(err, lane.ErrFull) {
			t.Fatalf("filling the server gave %v", err)
		}
		s.must(s.io(c, lane.KindWrite, s.rowBytes(), s.row(2)))

		s.runFor(delay)
		flushed := false
		c.post(0, &lane.Request{Kind: lane.KindFlush, Reserve: true}, func(result error) { err, flushed = result, true })
		s.await("the flush", time.Minute, func() bool { return flushed })
		if err != nil {
			t.Errorf("a flush %v after the write: %v", delay, err)
		}
	}
}
