// Package lend runs a server on a host that has other work: it follows the memory
// that is idle, and has its pages moved away before it stops.
package lend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/memx/memx/client"
	"github.com/memx/memx/internal/command/reload"
	"github.com/memx/memx/internal/host/harden"
	"github.com/memx/memx/internal/host/hostmem"
	"github.com/memx/memx/internal/units"
	"github.com/memx/memx/server"
)

// The capacities that a server takes.
const (
	MinCapacityBytes = 4 * units.MiB
	MaxCapacityBytes = 384 * units.GiB
)

// Options says how to run a server.
type Options struct {
	// Config needs a Logger. Without a Name one is made up, and without a CapacityBytes it follows the host.
	server.Config
	// ReserveBytes is what a server that follows the host keeps free. 0 picks it.
	ReserveBytes int64
	// DrainTimeout bounds the moving of pages at the end. With 0, they are dropped at once.
	DrainTimeout time.Duration
	// Signals ask for the end, and then insist on it.
	Signals <-chan os.Signal
	// Reloader, unless nil, runs the installed binary when that is asked for. Run then needs the main goroutine.
	Reloader *reload.Reloader
	// Ready is called once it is listening, also after a reload.
	Ready func(name string, served *server.Server)
}

type lender struct {
	Options
	server   *server.Server
	governor *governor // nil if the capacity is fixed
}

// Run serves until it is told to stop, and writes one line to out once it is listening.
func Run(options Options, out io.Writer) error {
	l := &lender{Options: options}
	capacity, err := l.start()
	if err != nil {
		return err
	}
	if l.Reloader == nil || !l.Reloader.Commit() {
		_, _ = fmt.Fprintf(out, "%s is serving %s on the %s data path\n", l.Name, units.FormatSize(capacity), l.server.Datapath())
	}
	l.Ready(l.Name, l.server)

	serving, stopServing := context.WithCancel(context.Background())
	var tasks sync.WaitGroup
	tasks.Go(func() {
		err = l.server.Serve(serving)
		stopServing()
	})
	if l.governor != nil {
		tasks.Go(func() { l.followHost(serving) })
	}
	care := l.serveUntilStopped(serving)
	care.cancel()
	l.drain(serving)
	care.wait()
	stopServing()
	tasks.Wait()
	return err
}

// task is a goroutine that can be ended.
type task struct {
	cancel context.CancelFunc
	done   chan struct{}
}

func startTask(ctx context.Context, work func(context.Context)) task {
	ctx, cancel := context.WithCancel(ctx)
	t := task{cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(t.done)
		work(ctx)
	}()
	return t
}

func (t task) wait() { <-t.done }

// serveUntilStopped runs the caretaker, which it returns, and reloads when that is asked for.
func (l *lender) serveUntilStopped(serving context.Context) (care task) {
	var reloads <-chan os.Signal
	if l.Reloader != nil {
		reloads = l.Reloader.Requests()
	}
	care = startTask(serving, l.takeCare)
	for {
		select {
		case <-l.Signals:
			return care
		case <-serving.Done():
			return care
		case <-reloads:
		}
		// An exec would leave the caretaker's volumes held until their leases lapse.
		quiesced := false
		l.Reloader.Reload(serving, func() {
			quiesced = true
			care.cancel()
			care.wait()
		})
		if quiesced {
			care = startTask(serving, l.takeCare)
		}
	}
}

// Check reports whether Run would accept the options' capacity and reserve.
func Check(options Options) error {
	host, hostErr := hostmem.Read()
	return (&lender{Options: options}).chooseCapacity(host, hostErr)
}

// chooseCapacity sets the most that the server may hold, and the governor if it is to have one.
func (l *lender) chooseCapacity(host hostmem.Memory, hostErr error) error {
	switch {
	case l.CapacityBytes != 0 && l.ReserveBytes != 0:
		return errors.New("--reserve is for a capacity that follows the host; drop it, or give --capacity auto")
	case l.CapacityBytes != 0:
		return nil
	case hostErr != nil:
		return fmt.Errorf("%w, or give --capacity a size", hostErr)
	}
	l.governor = &governor{reserveBytes: cmp.Or(l.ReserveBytes, defaultReserve(host.TotalBytes))}
	l.CapacityBytes = min(host.TotalBytes-l.governor.reserveBytes, MaxCapacityBytes)
	if l.CapacityBytes >= MinCapacityBytes {
		return nil
	}
	if l.Reload != nil && l.Reload.Inherited != nil { // it has pages, and must run to have them moved
		l.CapacityBytes = MinCapacityBytes
		return nil
	}
	reserve, total := units.FormatSize(l.governor.reserveBytes), units.FormatSize(host.TotalBytes)
	return fmt.Errorf("a reserve of %s leaves nothing to lend of %s; lower --reserve, or raise the cgroup's limit", reserve, total)
}

func (l *lender) start() (capacityBytes int64, err error) {
	if l.Name == "" {
		if err := l.chooseName(); err != nil {
			return 0, err
		}
	}
	if l.Reloader != nil {
		l.Reloader.Settings.Name, l.Reload = l.Name, &l.Reloader.Control
	}
	host, hostErr := hostmem.Read()
	if err := l.chooseCapacity(host, hostErr); err != nil {
		return 0, err
	}
	restored := l.keepSystemdWaiting()
	l.server, err = server.New(l.Config)
	restored()
	if err != nil {
		return 0, err
	}
	capacityBytes = l.CapacityBytes
	heldBytes := l.server.Usage().HeldBytes
	if heldBytes > 0 { // what was restored is no longer available
		if later, err := hostmem.Read(); err == nil {
			host = later
		}
	}
	harden.StayResident()
	if l.governor != nil {
		harden.DieFirst()
		l.Logger.Info("the capacity follows the idle memory", "reserve", units.FormatSize(l.governor.reserveBytes), "of", units.FormatSize(host.TotalBytes))
		capacity := l.governor.capacity(0, heldBytes, host)
		l.server.SetCapacity(capacity)
		capacityBytes = min(capacity.Bytes, l.CapacityBytes)
	} else if hostErr == nil && capacityBytes > heldBytes+host.AvailableBytes {
		l.Logger.Warn("capacity exceeds the available memory", "capacity", units.FormatSize(capacityBytes), "available", units.FormatSize(host.AvailableBytes))
	}
	return capacityBytes, nil
}

// every calls do at intervals until ctx ends. It returns the next interval.
func every(ctx context.Context, do func() time.Duration) {
	for timer := time.NewTimer(sampleInterval); ; timer.Reset(do()) {
		select {
		case <-timer.C:
		case <-ctx.Done():
			return
		}
	}
}

func (l *lender) followHost(ctx context.Context) {
	var meter hostmem.Meter
	defer meter.Close()
	began, shrinking, loggedBytes := time.Now(), false, int64(0)
	every(ctx, func() time.Duration {
		held := l.server.Usage().HeldBytes
		host, err := meter.Read()
		if err != nil {
			return sampleInterval
		}
		capacity := l.governor.capacity(time.Since(began), held, host)
		l.server.SetCapacity(capacity)
		if !shrinking && capacity.Bytes-capacity.RecallBytes < held-noiseBytes {
			shrinking, loggedBytes = true, held
			l.Logger.Info("the host needs its memory back", "held", units.FormatSize(held), "available", units.FormatSize(host.AvailableBytes))
		} else if shrinking && capacity.Bytes-capacity.RecallBytes >= loggedBytes {
			shrinking = false
			l.Logger.Info("the host has memory to lend again", "capacity", units.FormatSize(capacity.Bytes))
		}
		return l.governor.pause()
	})
}

func (l *lender) cluster() client.Cluster { return client.Cluster{Network: l.Network, Key: l.Key} }
