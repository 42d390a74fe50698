package client

import (
	"context"

	"github.com/memx/memx/internal/client/plane"
	"github.com/memx/memx/internal/client/steward"
)

// Errors of Drain.
var (
	// ErrNoServer means that no server of that name or address answers.
	ErrNoServer = steward.ErrNoServer
	// ErrNotDrained means that some of what the server holds could not be moved. None of it is dropped.
	ErrNotDrained = steward.ErrNotDrained
	// ErrServerNeeded is CheckDrain's answer if a volume would lose redundancy.
	ErrServerNeeded = steward.ErrServerNeeded
)

// Drain empties a server, given by its name or address, while I/O goes on. Volumes
// that are attached are moved by their writers. Drain attaches the detached ones for
// the move, in the calling thread's network namespace, and gives way to any other attach.
//
// The server then takes nothing new until it restarts or Undrain is called. If Drain
// fails or ctx ends, the server goes back into use. Drain calls progress, which may be
// nil, on the calling goroutine with the number of columns that are left.
func Drain(ctx context.Context, cluster Cluster, server string, progress func(columns int64)) error {
	return drain(ctx, cluster, steward.Drainage{Server: server, Empty: true}, progress)
}

// CheckDrain returns nil if a server could stop now with no loss of redundancy: the volumes
// that it has part of are healthy, and the other servers can take all of it. It changes nothing.
func CheckDrain(ctx context.Context, cluster Cluster, server string) error {
	return cluster.once(ctx, func(p *plane.Plane) error { return p.CheckDrain(server) })
}

// Relieve moves the columns of detached volumes that a server is shedding. A writer
// does that unasked for a volume that is attached.
func Relieve(ctx context.Context, cluster Cluster, server string) error {
	return drain(ctx, cluster, steward.Drainage{Server: server}, nil)
}

// Undrain puts a server that was drained back into use.
func Undrain(ctx context.Context, cluster Cluster, server string) error {
	return cluster.once(ctx, func(p *plane.Plane) error { return p.Undrain(server) })
}

func drain(ctx context.Context, cluster Cluster, drainage steward.Drainage, progress func(columns int64)) error {
	staff := newCaretakers(cluster, (*steward.Volume).TakeCare, progress)
	drainage.Tend = func(volume string, done func(err error)) {
		staff.tend(steward.Attachment{Name: volume, Caretaker: true}, done)
	}
	drainage.Proceed = func(columns int64) bool {
		staff.report(columns)
		return ctx.Err() == nil
	}
	// A drain that is cancelled still has to put the server back into use.
	return staff.serve(ctx, nil, func(p *plane.Plane) error { return p.Drain(drainage) })
}
