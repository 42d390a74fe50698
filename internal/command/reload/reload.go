// Package reload runs the installed binary in place of a running server's.
//
//	serving ── SIGUSR2 ── ask a child ── pause ── exec ── take over ── serving
//	   ▲                      │ no         │ failed          │ failed
//	   └──────────────────────┴────────────┴─ exec the old binary, which takes over
//
// Clients wait only from the pause to the takeover. Up to the takeover's end nothing
// that was inherited is changed or closed, so either binary can go on from it.
package reload

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/inherit"
	"github.com/memx/memx/internal/host/reexec"
	"github.com/memx/memx/internal/server/handover"
)

const (
	reloadSignal = syscall.SIGUSR2

	// A reload waits diskPatience for a file to be saved. Should another have been begun
	// by the time of the exec, it waits only holdPatience, since no slab is freed meanwhile.
	diskPatience = 30 * time.Second
	holdPatience = time.Second
	// stopPoll is how soon a reload gives way to a stop.
	stopPoll = 10 * time.Millisecond

	failed = "cannot reload; the server goes on as it was"
)

var (
	errStopping = errors.New("the server has been told to stop")
	errDiskBusy = errors.New("the server is still saving a file, or removing one; reload again later")
)

// Reloader reloads this process's server. Its methods are for the main goroutine, locked to the first thread.
type Reloader struct {
	// Settings must have the server's name by the first reload.
	Settings Settings
	// Control goes into the server's configuration.
	Control handover.Control
	Logger  *slog.Logger
	// Stops are the signals that end the server. One that is waiting calls a reload off, and stays there.
	Stops <-chan os.Signal
	// Metrics is the descriptor of the listener at Settings.Metrics, if that is an address.
	Metrics int
	// Notify tells the service manager that a reload has begun, or that it has failed.
	Notify func(reloading bool)

	path        string
	pathErr     error
	requests    chan os.Signal
	helpersGone <-chan struct{}
	inherited   *inheritance // until Commit
}

// New returns the reloader of a server that is starting. It keeps a request from now on.
func New() *Reloader {
	r := newReloader()
	signal.Notify(r.requests, reloadSignal)
	r.path, r.pathErr = reexec.StartPath()
	return r
}

func newReloader() *Reloader {
	gone := make(chan struct{})
	close(gone)
	return &Reloader{requests: make(chan os.Signal, 1), helpersGone: gone}
}

// Requests has a value when Reload is to be called.
func (r *Reloader) Requests() <-chan os.Signal { return r.requests }

// Reload returns only if it fails, and logs why. Once the new binary has agreed it calls
// quiesce, which ends whatever else in the process an exec should not cut short.
func (r *Reloader) Reload(ctx context.Context, quiesce func()) {
	if len(r.Stops) > 0 {
		return
	}
	r.Logger.Info("reloading", "binary", r.path)
	r.Notify(true)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go r.giveWayToStop(ctx, cancel)
	r.Logger.Error(failed, "binary", r.path, "error", r.reload(ctx, quiesce))
	r.Notify(false)
}

func (r *Reloader) giveWayToStop(ctx context.Context, cancel context.CancelCauseFunc) {
	for ctx.Err() == nil {
		if len(r.Stops) > 0 {
			cancel(errStopping)
		}
		time.Sleep(stopPoll)
	}
}

func (r *Reloader) reload(ctx context.Context, quiesce func()) error {
	if r.pathErr != nil {
		return r.pathErr
	}
	program, err := reexec.Open(r.path)
	if err != nil {
		return err
	}
	defer program.File.Close()
	p := &parcel{Settings: r.Settings, Path: r.path, ProcessName: reexec.Name()}
	var question []byte
	err = r.pause(ctx, diskPatience, func(state *handover.State, _ *inherit.Descriptors) (err error) {
		p.Server = *state
		question, err = encode(p)
		return err
	})
	if err != nil {
		return err
	}
	if p.Answer, err = ask(ctx, program, question); err != nil {
		return err
	}
	quiesce()
	return r.replace(ctx, program, p)
}

func (r *Reloader) pause(ctx context.Context, patience time.Duration, use func(*handover.State, *inherit.Descriptors) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, patience, errDiskBusy)
	defer cancel()
	return r.Control.Server.Pause(ctx, use)
}

// replace does whatever it can before the pause, and then execs.
func (r *Reloader) replace(ctx context.Context, program *reexec.Program, p *parcel) error {
	select {
	case <-r.helpersGone:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	running, err := reexec.OpenRunning()
	if err != nil {
		return fmt.Errorf("open the running binary: %w", err)
	}
	defer unix.Close(running)
	defer r.Control.Server.Hold()()
	helpers, err := reexec.NewHelpers()
	if err != nil {
		return err
	}
	defer func() { r.helpersGone = helpers.Dismiss() }()
	unguarded := helpers.Guard()
	if unguarded != nil {
		r.Logger.Warn("a signal to stop within the next moment may be lost, or kill the server", "why", unguarded)
	}
	if err := helpers.HoldMemory(); err != nil {
		r.Logger.Warn("clients may wait longer than usual for this reload", "why", err)
	}
	return r.pause(ctx, holdPatience, func(state *handover.State, descriptors *inherit.Descriptors) error {
		descriptors.Pass(running)
		if r.Settings.Metrics != "" {
			p.Metrics = descriptors.Pass(r.Metrics)
		}
		p.Server, p.Descriptors, p.Helpers = *state, *descriptors, *helpers
		if unguarded != nil {
			defer reexec.IgnoreTermination()()
		}
		return r.exec(program, running, p)
	})
}

func (r *Reloader) exec(program *reexec.Program, running int, p *parcel) error {
	file, err := inherit.NewMemory("memx-reload", 0)
	if err != nil {
		return err
	}
	parcelFile := os.NewFile(uintptr(file), "the handover")
	defer parcelFile.Close()
	p.Descriptors.Pass(file)
	reexec.FlushSignals()
	p.Again = len(r.requests) > 0
	encoded, err := encode(p)
	if err == nil {
		_, err = parcelFile.Write(encoded)
	}
	if err != nil {
		return err
	}
	all := inherit.Descriptors{Numbers: append(p.Descriptors.Numbers, p.Helpers.Pipe)}
	defer func() { _ = all.SetInheritable(false) }()
	if err := all.SetInheritable(true); err != nil {
		return err
	}
	if program.Changed() {
		return errors.New("it is being written to; reload again when that is done")
	}
	reexec.FlushSignals()
	if len(r.Stops) > 0 {
		return errStopping
	}
	environment := append(os.Environ(), fmt.Sprintf("%s=%d,%d", parcelVariable, file, running))
	return fmt.Errorf("it cannot be run: %w", reexec.Exec(int(program.File.Fd()), environment, reloadSignal))
}

func environmentWithout(name string) []string {
	return slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, name+"=") })
}
