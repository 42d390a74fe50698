package client

import (
	"context"

	"github.com/memx/memx/internal/client/plane"
	"github.com/memx/memx/internal/client/steward"
)

// Repair checks the volumes that a server, given by its name or address, asks about, and tells it
// their health. It rebuilds those that are detached and degraded, as Drain moves them. A program
// that runs a server calls it whenever the server's Usage has NeedsRepair.
func Repair(ctx context.Context, cluster Cluster, server string) error {
	staff := newCaretakers(cluster, (*steward.Volume).Repair, nil)
	return staff.serve(ctx, ctx.Done(), func(p *plane.Plane) error { return p.Check(steward.Care{Server: server, Tend: staff.tend}) })
}

// caretakers attach detached volumes for a task of the control plane, one at a time. That
// happens on the calling goroutine, and so in its network namespace.
type caretakers struct {
	cluster  Cluster
	work     func(v *steward.Volume) error // it detaches the volume
	progress func(columns int64)           // may be nil
	requests chan tendRequest
	updates  chan int64
}

type tendRequest struct {
	steward.Attachment
	done func(err error)
}

func newCaretakers(cluster Cluster, work func(v *steward.Volume) error, progress func(columns int64)) *caretakers {
	return &caretakers{cluster: cluster, work: work, progress: progress, requests: make(chan tendRequest, 1), updates: make(chan int64, 1)}
}

// tend must not be called again until done has been.
func (c *caretakers) tend(a steward.Attachment, done func(err error)) {
	c.requests <- tendRequest{a, done}
}

func (c *caretakers) report(columns int64) {
	select {
	case c.updates <- columns:
	default: // a slow reader must not hold the control plane up
	}
}

// serve runs a task until it ends, or until interrupt is closed.
func (c *caretakers) serve(ctx context.Context, interrupt <-chan struct{}, task func(p *plane.Plane) error) error {
	p, err := c.cluster.start()
	if err != nil {
		return err
	}
	defer p.Close()
	result := make(chan error, 1)
	p.Go(func() { result <- task(p) })

	var attached *remote
	defer func() {
		if attached != nil {
			_ = attached.Abandon() // the volume counts as detached either way
		}
	}()
	var current tendRequest
	tended := make(chan error, 1)
	for {
		select {
		case current = <-c.requests:
			attached = c.begin(ctx, current, tended)
		case err := <-tended:
			attached.release()
			attached = nil
			current.done(err)
		case columns := <-c.updates:
			if c.progress != nil {
				c.progress(columns)
			}
		case <-interrupt:
			return ctx.Err()
		case err := <-result:
			if err != nil && ctx.Err() != nil {
				return ctx.Err()
			}
			return err
		}
	}
}

// begin attaches a volume and starts the work, or ends the request and returns nil.
func (c *caretakers) begin(ctx context.Context, request tendRequest, tended chan<- error) *remote {
	config := &Config{Name: request.Name, IOTimeout: defaultIOTimeout}
	attached, err := attachRemote(ctx, c.cluster, config, request.Attachment)
	if err != nil {
		request.done(err)
		return nil
	}
	attached.steward.Go(func() { tended <- c.work(attached.steward) })
	return attached
}
