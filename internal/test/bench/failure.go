package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/client"
	"github.com/memx/memx/internal/command/load"
	"github.com/memx/memx/internal/protocol/wire"
)

// nswapPagesPerSecond is the rebuild rate that was published for Nswap.
const nswapPagesPerSecond = 5500

const rebuildBytes = 2 * spanBytes

// stall kills a server under random reads and writes, and takes the longest request.
func (b *bench) stall(ctx context.Context, r *rig) error {
	v, err := r.attach(ctx, r.client, client.Config{SizeBytes: spanBytes, Redundancy: client.Redundancy{K: 4, M: 1}})
	if err != nil {
		return err
	}
	if err := load.Fill(ctx, v, spanBytes); err != nil {
		return err
	}
	// Each run outlasts the server's death, the verdict on it, and the rebuild.
	var longest stalls
	for _, server := range r.servers[:len(r.servers)-5] {
		time.AfterFunc(time.Second, func() { _ = server.Process.Kill() })
		round, err := longestRequests(ctx, v, spanBytes, 8*time.Second)
		if err := errors.Join(err, r.awaitHealthy(ctx)); err != nil {
			return err
		}
		longest = stalls{max(longest.read, round.read), max(longest.write, round.write)}
	}
	b.atMost("Longest read while a server dies, ms", micros(longest.read)/1000, 250)
	b.atMost("Longest write while a server dies, ms", micros(longest.write)/1000, 250)
	return nil
}

// stalls is the longest request of each kind.
type stalls struct{ read, write time.Duration }

// longestRequests runs random reads and writes side by side.
func longestRequests(ctx context.Context, v *client.Volume, sizeBytes int64, duration time.Duration) (longest stalls, err error) {
	failures := make(chan error)
	run := func(write bool, into *time.Duration) {
		result, err := load.Run(ctx, v, load.Job{Write: write, BlockBytes: pageBytes, Depth: 4, SpanBytes: sizeBytes, Duration: duration})
		*into = result.Max
		failures <- err
	}
	go run(false, &longest.read)
	go run(true, &longest.write)
	err = errors.Join(<-failures, <-failures)
	return longest, err
}

func (r *rig) awaitHealthy(ctx context.Context) error {
	return eventually(func() error {
		report, err := r.status(ctx)
		if err == nil && report.Volumes[0].State != "healthy" {
			return fmt.Errorf("the volume is %s", report.Volumes[0].State)
		}
		return err
	})
}

// rebuildLog passes on what a client logs at the end of a rebuild.
type rebuildLog struct {
	slog.Handler
	done chan rebuilt
}

type rebuilt struct {
	columns uint64
	took    time.Duration
}

func (rebuildLog) Enabled(context.Context, slog.Level) bool { return true }

func (l rebuildLog) Handle(_ context.Context, record slog.Record) error {
	var result rebuilt
	for attr := range record.Attrs {
		switch attr.Key {
		case "columns":
			result.columns = attr.Value.Uint64()
		case "took":
			result.took = attr.Value.Duration()
		}
	}
	if result.columns > 0 && len(l.done) == 0 {
		l.done <- result
	}
	return nil
}

// firstTouch returns how many pages of new memory one thread gets in a second. A
// rebuild fills new memory, which is slow to come by under some hypervisors.
func firstTouch() (float64, error) {
	memory, err := unix.Mmap(-1, 0, spanBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return 0, err
	}
	began := time.Now()
	for at := 0; at < len(memory); at += pageBytes {
		memory[at] = 1
	}
	return spanBytes / pageBytes / time.Since(began).Seconds(), unix.Munmap(memory)
}

// warm leaves the servers with slabs that have been touched and are nearly empty.
func (r *rig) warm(ctx context.Context, sizeBytes int64) error {
	const mib = 1 << 20
	v, err := r.attach(ctx, r.client, client.Config{SizeBytes: sizeBytes, Redundancy: client.Redundancy{K: 1}})
	if err == nil {
		err = load.Fill(ctx, v, sizeBytes)
	}
	for offset := int64(0); offset < sizeBytes && err == nil; offset += mib {
		err = v.Discard(offset+pageBytes, mib-pageBytes)
	}
	return err
}

// rebuild kills a server under an idle volume, for a mirror and for 4+1, with new
// memory and with memory that the servers have touched before.
func (b *bench) rebuild(ctx context.Context, r *rig) error {
	rate, err := firstTouch()
	if err != nil {
		return err
	}
	b.inform("Ceiling: new memory for one thread, thousand pages/s", rate/1000)
	for _, memory := range []string{"new", "touched"} {
		for _, code := range []client.Redundancy{{K: 1, M: 1}, {K: 4, M: 1}} {
			if err := r.scope(func() error {
				own, err := newRig(b.memx, r.mtu, code.K+code.M+1, r.datapath)
				if err != nil {
					return err
				}
				if r.later(own.Close); memory == "touched" {
					err = own.warm(ctx, 4*rebuildBytes)
				}
				return errors.Join(err, b.rebuildOnce(ctx, own, code, memory))
			}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (b *bench) rebuildOnce(ctx context.Context, r *rig, code client.Redundancy, memory string) error {
	log := rebuildLog{slog.DiscardHandler, make(chan rebuilt, 1)}
	r.logger = slog.New(log)
	s, err := r.library(ctx, "", client.Config{SizeBytes: rebuildBytes, Redundancy: code})
	if err != nil {
		return err
	}
	read, err := s.run(ctx, load.Job{Sequential: true, BlockBytes: 1 << 20, Depth: sequentialDepth, Duration: b.duration})
	if err := errors.Join(err, r.servers[0].Process.Kill()); err != nil {
		return err
	}
	select {
	case result := <-log.done:
		rate := float64(result.columns*wire.Rows) / result.took.Seconds()
		what := fmt.Sprintf("Rebuild at %v, MTU %d, %s memory", code, r.mtu, memory)
		b.atLeast(what+" ÷ Nswap's 5,500 pages/s", rate/nswapPagesPerSecond, 20)
		b.inform(what+" ÷ sequential read", rate/(read.IOPS()*(1<<20)/pageBytes))
		return nil
	case <-time.After(time.Minute):
		return errors.New("no rebuild within a minute")
	}
}
