package client_test

import (
	"context"
	"encoding/binary"
	"errors"
	"math"
	"math/rand/v2"
	"regexp"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/memx/memx/client"
	"github.com/memx/memx/internal/host/lab"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/test/testenv"
	"github.com/memx/memx/rmap"
	"github.com/memx/memx/server"
)

// newLabCluster starts five servers in namespaces, and returns a function that runs work as their client.
func newLabCluster(t *testing.T, mtu int, datapath string) func(work func(client.Cluster) error) {
	testenv.NeedRoot(t)
	segment, err := lab.New(lab.Config{MTU: mtu, GRO: datapath == "xdp"})
	must(t, err)
	t.Cleanup(func() { must(t, segment.Close()) })
	key := rmap.GenerateKey()
	newHost := func() func(work func(client.Cluster) error) {
		host, err := segment.AddHost(lab.HostConfig{})
		must(t, err)
		return func(work func(client.Cluster) error) {
			must(t, host.Do(func() error {
				network, err := wire.OpenInterface(lab.Interface, wire.DefaultEtherType)
				if err != nil {
					return err
				}
				return work(client.Cluster{Network: network, Key: key})
			}))
		}
	}
	for range 5 {
		newHost()(func(cluster client.Cluster) error {
			s, err := server.New(server.Config{Network: cluster.Network, Key: key, CapacityBytes: 64 * mib, Datapath: datapath})
			if err == nil {
				serve(t, s)
			}
			return err
		})
	}
	return newHost()
}

// stamp fills a page with a version. Few contents recur, so pages are shared and unshared all the time.
func stamp(data []byte, version uint64) {
	for at := 0; at < page; at += 8 {
		binary.LittleEndian.PutUint64(data[at:], version*uint64(at+1))
	}
}

// Each page has one writer, whose every fifth version is a discard, and any number of readers.
func TestReadsOverwritesAndDiscardsOnTheKernelPaths(t *testing.T) {
	const pages, writers, versions = 32, 4, 120
	for _, c := range []struct {
		datapath string
		mtu      int
	}{{"tc", 1500}, {"tc", 9000}, {"xdp", 1500}} {
		asClient := newLabCluster(t, c.mtu, c.datapath)
		var v *client.Volume
		asClient(func(cluster client.Cluster) (err error) {
			v, err = client.Attach(t.Context(), cluster, client.Config{Name: "v", SizeBytes: 8 * mib, Redundancy: client.Redundancy{K: 4, M: 1}})
			return err
		})
		var acknowledged [pages]atomic.Uint64
		var writing, reading sync.WaitGroup
		var done atomic.Bool
		offset := func(index int) int64 { return int64(index%2)*4*mib + int64(index/2)*page }
		for first := range writers {
			writing.Go(func() {
				data := make([]byte, page)
				for version := uint64(1); version <= versions; version++ {
					for index := first; index < pages; index += writers {
						var err error
						if stamp(data, version); version%5 == 0 {
							err = v.Discard(offset(index), page)
						} else {
							_, err = v.WriteAt(data, offset(index))
						}
						if acknowledged[index].Store(version); err != nil {
							t.Error(err)
							return
						}
					}
				}
			})
			reading.Go(func() {
				got, want := make([]byte, page), make([]byte, page)
				for !done.Load() {
					index := rand.IntN(pages)
					oldest := acknowledged[index].Load()
					_, err := v.ReadAt(got, offset(index))
					newest, version := acknowledged[index].Load()+1, binary.LittleEndian.Uint64(got)
					if stamp(want, version); version == 0 {
						version = (oldest + 4) / 5 * 5
					}
					if err != nil || string(got) != string(want) || version < oldest || version > newest {
						t.Errorf("%v: page %d has version %d, not %d to %d: %v", c, index, version, oldest, newest, err)
						return
					}
				}
			})
		}
		writing.Wait()
		done.Store(true)
		reading.Wait()
		if report, err := v.Scrub(t.Context(), nil); err != nil || report.PagesRepaired != 0 {
			t.Errorf("%v: scrub: %+v, %v", c, report, err)
		}
		must(t, v.Close())
		asClient(func(cluster client.Cluster) error {
			report, err := client.Status(t.Context(), cluster)
			if err == nil && (usedBytes(report) != 0 || report.Servers[0].WritesKernel <= report.Servers[0].WritesUser) {
				t.Errorf("%v: %+v", c, report.Servers)
			}
			return err
		})
	}
}

var isIO = regexp.MustCompile(`client\.\(\*driver\)|layer\.\(\*Bytes\)`)

var layerWarmsUp = regexp.MustCompile(`takeWaiter|goOffline`)

var notIO = regexp.MustCompile(`memoryLink|acquireSudog|runtime\.\(\*timers\)|markStale|makeLagging|queueGroup|\(\*Lane\)\.(ask|makeGate)`)

// ioAllocations counts the objects allocated under a request or a lane so far. It
// leaves out the servers, the pings and the in-memory link, which share this process.
func ioAllocations() map[string]int64 {
	objects := map[string]int64{}
	runtime.GC()
	runtime.GC()
	count, _ := runtime.MemProfile(nil, true)
	records := make([]runtime.MemProfileRecord, 2*count)
	count, _ = runtime.MemProfile(records, true)
	for _, record := range records[:count] {
		var stack string
		for frames, more := runtime.CallersFrames(record.Stack()), true; more; {
			var frame runtime.Frame
			frame, more = frames.Next()
			stack += frame.Function + " "
		}
		// The runtime keeps caches of waiting goroutines and of timers for each
		// processor, and a server that is slow for a moment changes the map.
		if isIO.MatchString(stack) && !notIO.MatchString(stack) {
			objects[stack] += record.AllocObjects
		}
	}
	return objects
}

func TestIOAllocatesNothing(t *testing.T) {
	defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
	runtime.MemProfileRate = 1
	for i, config := range []client.Config{{}, {WriteBufferBytes: mib, EncryptionKey: rmap.GenerateKey()}, {ParityLog: true}, backedConfig(t, 0, true)} {
		c := newCluster(t, 6, 1500, 64*mib)
		config.Name, config.SizeBytes, config.Redundancy = "v", 8*mib, client.Redundancy{K: 4, M: 2}
		v := c.attach(config)
		data, got := randomBytes(1, 8*mib), make([]byte, 5*page)
		write(t, v, data, 0)
		for _, state := range []string{"healthy", "degraded"}[:2-i/2] {
			turn := 0
			io := func() {
				turn = (turn + 7) % 2000
				_, wrote := v.WriteAt(data[turn:][:1+turn%4*page], int64(turn)*page)
				_, read := v.ReadAt(got, int64(turn)*page)
				if err := errors.Join(wrote, read, v.Flush()); err != nil {
					t.Fatal(err)
				}
			}
			for range 600 { // in which every group is made, or has its stale columns recorded
				io()
			}
			before := ioAllocations()
			for range 300 {
				io()
			}
			for stack, objects := range ioAllocations() {
				// A layer's background work may take the waiters, or find the servers too slow.
				if objects != before[stack] && (i < 2 || !layerWarmsUp.MatchString(stack)) {
					t.Errorf("%s, config %d: %d allocations in %s", state, i, objects-before[stack], stack)
				}
			}
			c.stops[0]()
		}
	}
}

func TestCloseKeepsEveryAcknowledgedWrite(t *testing.T) {
	c := newCluster(t, 2, 1500, 64*mib)
	config := client.Config{Name: "v", SizeBytes: mib, WriteBufferBytes: mib, IOTimeout: math.MaxInt64}
	data, last := make([]byte, page), uint64(0)
	for range 8 {
		v := c.attach(config)
		stamp(data, last)
		expect(t, v, data, 0)
		closed := make(chan error, 1)
		time.AfterFunc(3*time.Millisecond, func() { closed <- v.Close() })
		for {
			stamp(data, last+1)
			if _, err := v.WriteAt(data, 0); errors.Is(err, client.ErrClosed) {
				break
			} else if last++; err != nil {
				t.Fatal(err)
			}
		}
		must(t, <-closed)
	}
}

func TestBufferedWritesReachTheServersUnasked(t *testing.T) {
	c := newCluster(t, 2, 1500, 64*mib)
	v := c.attach(client.Config{Name: "v", SizeBytes: mib, WriteBufferBytes: mib, Redundancy: client.Redundancy{K: 2}})
	for i := range 40 {
		write(t, v, randomBytes(byte(i), page), int64(2*i)*page)
		time.Sleep(time.Duration(1900+5*i) * time.Microsecond) // around the time when the buffer's timer fires
	}
	c.await("every page", func(r *client.Report) bool { return usedBytes(r) == 40*page })
}

func TestACancelledAttachLeavesTheVolumeDetached(t *testing.T) {
	c := newCluster(t, 2, 1500, 64*mib)
	c.attach(client.Config{Name: "v", SizeBytes: mib})
	ctx, cancel := context.WithTimeout(t.Context(), time.Second) // while it waits for the lease
	defer cancel()
	if _, err := client.Attach(ctx, c.host(), client.Config{Name: "v", Takeover: true}); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatal(err)
	}
	if volume := c.status().Volumes[0]; volume.Writer != "" || volume.PurgeInSeconds != 0 {
		t.Fatalf("%+v", volume)
	}
}
