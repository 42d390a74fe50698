package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/memx/memx/client"
	"github.com/memx/memx/internal/command/load"
	"github.com/memx/memx/internal/host/lab"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	outageLength = 600 * time.Millisecond
	// pastTheVerdict is when a client has given a silent server up, and no longer slows writes down for it.
	pastTheVerdict = 5 * time.Second

	// The volume is 4+1 on five servers, so each has a column of every group.
	catchUpBytes      = 1 << 30
	catchUpRowBytes   = 4 * pageBytes
	catchUpGroupBytes = wire.Rows * catchUpRowBytes
)

// outage is the writes that a server misses: so many blocks, at even distances, each in a row of its own.
type outage struct {
	name                    string
	blocks                  int64
	blockBytes, strideBytes int64
	// delay is how long the server has been cut off when the writes begin.
	delay time.Duration
}

func (o outage) write(v *client.Volume) error {
	block := make([]byte, o.blockBytes)
	_, _ = rand.NewChaCha8([32]byte{}).Read(block) // it cannot fail
	for i := range o.blocks {
		load.Distinguish(block)
		if _, err := v.WriteAt(block, i*o.strideBytes); err != nil {
			return err
		}
	}
	return v.Flush()
}

// catchUp cuts a server off for a moment, and counts the bytes on the links until it is up to date.
func (b *bench) catchUp(ctx context.Context, r *rig) error {
	v, err := r.attach(ctx, r.client, client.Config{SizeBytes: catchUpBytes, Redundancy: client.Redundancy{K: 4, M: 1}})
	if err != nil {
		return err
	}
	if err := load.Fill(ctx, v, catchUpBytes); err != nil {
		return err
	}
	idleRate, err := r.idleBytesPerSecond()
	if err != nil {
		return err
	}
	for _, o := range []outage{
		{"32 single pages", 32, pageBytes, catchUpGroupBytes + 5*pageBytes, 0},
		{"8 MiB in every 8th row", 2048, catchUpRowBytes, 8 * catchUpRowBytes, 0},
		{"128 MiB in every other row, twice what a client keeps", 32768, catchUpRowBytes, 2 * catchUpRowBytes, pastTheVerdict},
	} {
		if err := b.catchUpOnce(ctx, r, v, o, idleRate); err != nil {
			return fmt.Errorf("%s: %w", o.name, err)
		}
	}
	return nil
}

func (b *bench) catchUpOnce(ctx context.Context, r *rig, v *client.Volume, o outage, idleRate float64) error {
	// The same writes with the link up show how many pages are this server's.
	absent := r.servers[0].host
	pagesBefore, err := r.pagesWritten(ctx, absent)
	if err != nil {
		return err
	}
	if err := o.write(v); err != nil {
		return err
	}
	pagesAfter, err := r.pagesWritten(ctx, absent)
	if err != nil {
		return err
	}
	missedBytes := float64((pagesAfter - pagesBefore) * pageBytes)

	if err := absent.SetLinkUp(false); err != nil {
		return err
	}
	over := time.After(outageLength)
	time.Sleep(o.delay)
	if err := errors.Join(o.write(v), awaitState(ctx, v, "degraded")); err != nil {
		return err
	}
	<-over
	began := time.Now()
	allBefore, ownBefore, err := r.traffic(absent)
	if err != nil {
		return err
	}
	if err := errors.Join(absent.SetLinkUp(true), awaitState(ctx, v, "healthy")); err != nil {
		return err
	}
	allAfter, ownAfter, err := r.traffic(absent)
	if err != nil {
		return err
	}
	if float64(ownAfter-ownBefore) < missedBytes {
		return fmt.Errorf("the volume is healthy, though the server got %d of the %.0f bytes that it missed", ownAfter-ownBefore, missedBytes)
	}
	b.atMost("Catch-up traffic ÷ what was missed, "+o.name, float64(allAfter-allBefore)/missedBytes, 2)
	b.inform("The same without what an idle cluster sends in that time", (float64(allAfter-allBefore)-idleRate*time.Since(began).Seconds())/missedBytes)
	b.inform("The same on the returning server's link alone", float64(ownAfter-ownBefore)/missedBytes)
	return nil
}

// awaitState asks the writer, which sends no frame for it.
func awaitState(ctx context.Context, v *client.Volume, want string) error {
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(2 * time.Millisecond) {
		stats, err := v.Stats(ctx)
		if err != nil || stats.Status.State == want {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("the volume is %s, and not %s", stats.Status.State, want)
		}
	}
}

func (r *rig) pagesWritten(ctx context.Context, server *lab.Host) (uint64, error) {
	report, err := r.status(ctx)
	if err != nil {
		return 0, err
	}
	for _, s := range report.Servers {
		if s.MAC == server.MAC().String() {
			return s.WritesKernel + s.WritesUser, nil
		}
	}
	return 0, fmt.Errorf("the server at %v does not answer", server.MAC())
}

// idleBytesPerSecond measures the pings and announcements.
func (r *rig) idleBytesPerSecond() (float64, error) {
	before, _, errBefore := r.traffic(nil)
	began := time.Now()
	time.Sleep(2 * time.Second)
	after, _, errAfter := r.traffic(nil)
	return float64(after-before) / time.Since(began).Seconds(), errors.Join(errBefore, errAfter)
}

// traffic returns the bytes that all hosts have sent, which counts every frame once,
// and the bytes on one server's link in both directions.
func (r *rig) traffic(server *lab.Host) (allBytes, ownBytes uint64, err error) {
	hosts := []*lab.Host{r.client}
	for _, s := range r.servers {
		hosts = append(hosts, s.host)
	}
	for _, host := range hosts {
		traffic, err := host.Traffic()
		if err != nil {
			return 0, 0, err
		}
		allBytes += traffic.SentBytes
		if host == server {
			ownBytes = traffic.SentBytes + traffic.ReceivedBytes
		}
	}
	return allBytes, ownBytes, nil
}
