// Package handover is how the memx command pauses a server.Server, and has another
// take over from it after an exec.
package handover

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/inherit"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/bpf"
	"github.com/memx/memx/internal/server/serve"
	"github.com/memx/memx/internal/server/statedir"
	"github.com/memx/memx/internal/server/table"
)

// State is a paused server. Later releases read it, by the names of the fields.
type State struct {
	// The engine's clock was 0 when SystemClock was Origin. It paused at PausedAt, by SystemClock.
	Origin, PausedAt time.Duration
	// Claim is the descriptor that keeps other servers off the interface.
	Claim       int
	Directories []statedir.HandedDirectory
	Link        wire.Handover
	Kernel      table.Handover
	Engine      []byte
}

// Check reports whether this release could take over. It needs none of the descriptors.
func (s *State) Check() error {
	if err := serve.CheckHandover(s.Engine); err != nil {
		return err
	}
	return bpf.CheckHandover(&s.Kernel, s.Link.Interface())
}

// Control connects a server with whoever reloads it.
type Control struct {
	// Inherited, unless nil, is what server.New takes over, from Descriptors. It changes
	// nothing before Serve, and closes nothing if it fails: the caller then execs or exits.
	Inherited   *State
	Descriptors *inherit.Descriptors

	// Server is set by server.New.
	Server Pauser
}

// Pauser is a server that is serving.
type Pauser interface {
	// Hold readies it for an exec, while it goes on serving.
	Hold() (release func())
	// Pause stops it between two frames, at a time when it is writing no file, until use returns.
	Pause(ctx context.Context, use func(*State, *inherit.Descriptors) error) error
}

// SystemClock is the clock that Go measures durations by. Its origin is the same for every program.
func SystemClock() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // fails only for an unknown clock
	return time.Duration(now.Nano())
}
