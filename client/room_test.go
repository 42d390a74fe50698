package client_test

import (
	"errors"
	"fmt"
	"syscall"
	"testing"

	"github.com/memx/memx/client"
)

func (c *testCluster) setQuota(bytes int64) {
	for i := range c.configs {
		c.configs[i].QuotaBytes = bytes
		c.restart(i)
	}
}

// fill writes pages in order until one is refused, and returns what has been acknowledged.
func fill(t *testing.T, v *client.Volume, seed byte) []byte {
	data := randomBytes(seed, int(v.Size()))
	for at := 0; at < len(data); at += page {
		_, err := v.WriteAt(data[at:at+page], int64(at))
		if errors.Is(err, syscall.ENOSPC) {
			return data[:at]
		}
		must(t, err)
	}
	t.Fatal("the cluster never filled")
	return nil
}

func TestRoomIsWhatFitsAndTheReserveTakesMore(t *testing.T) {
	for _, each := range []struct {
		code       client.Redundancy
		quotaBytes int64
	}{{client.Redundancy{K: 1, M: 1}, 0}, {client.Redundancy{K: 2, M: 1}, 0}, {client.Redundancy{K: 2, M: 1}, 3 * mib}} {
		t.Run(fmt.Sprint(each.code, "/quota", each.quotaBytes), func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, each.code.K+each.code.M, 9000, 8*mib)
			c.setQuota(each.quotaBytes)
			v := c.attach(client.Config{Name: "v", SizeBytes: 32 * mib, Redundancy: each.code})
			capacity, err := v.Capacity(t.Context())
			must(t, err)
			data := fill(t, v, 1)
			if filled := int64(len(data)); filled < capacity*95/100 || filled > capacity*105/100 {
				t.Errorf("%d bytes fitted in a capacity of %d", filled, capacity)
			}
			room, err := v.Room(t.Context())
			must(t, err)
			if min(room.FreeBytes, room.QuotaFreeBytes) > capacity/50 {
				t.Errorf("a full volume has %+v", room)
			}
			if again, err := v.Capacity(t.Context()); err != nil || again < capacity*95/100 {
				t.Errorf("the capacity fell from %d to %d with what the volume itself holds (%v)", capacity, again, err)
			}

			// One page goes through the parity's delta, and the others make a new group.
			for offset, more := range map[int64][]byte{int64(len(data)): randomBytes(2, page), 30 * mib: randomBytes(3, 8*page)} {
				_, err = v.Reserve().WriteAt(more, offset)
				must(t, err)
				expect(t, v, more, offset)
			}
			if _, err := v.WriteAt(randomBytes(4, page), 28*mib); !errors.Is(err, syscall.ENOSPC) {
				t.Errorf("a plain write after those gave %v", err)
			}
			expect(t, v, data, 0)
		})
	}
}

func TestAFlushMayUseTheReserveForBufferedWrites(t *testing.T) {
	t.Parallel()
	c, mirror := newCluster(t, 2, 9000, 8*mib), client.Redundancy{K: 1, M: 1}
	v := c.attach(client.Config{Name: "v", SizeBytes: mib, Redundancy: mirror, WriteBufferBytes: mib})
	write(t, v, randomBytes(1, page), 0)
	must(t, v.Flush())
	// The idle volume does not hear that the servers fill, and so buffers the next write.
	fill(t, c.attach(client.Config{Name: "other", SizeBytes: 16 * mib, Redundancy: mirror}), 2)
	data := randomBytes(3, 16*page)
	write(t, v, data, page)
	if err := v.Flush(); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("a plain flush gave %v", err)
	}
	must(t, v.Reserve().Flush())
	must(t, v.Close())
	expect(t, c.attach(client.Config{Name: "v"}), data, page)
}
