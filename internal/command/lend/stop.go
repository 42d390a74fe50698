package lend

import (
	"context"
	"errors"

	"github.com/memx/memx/client"
)

// drain has the pages moved away, for as long as that makes progress.
func (l *lender) drain(ctx context.Context) {
	if l.DrainTimeout == 0 || ctx.Err() != nil || l.server.Usage().Volumes == 0 {
		return
	}
	l.Logger.Info("moving the pages away before stopping; a further signal stops at once", "timeout", l.DrainTimeout)
	ctx, cancel := context.WithTimeout(ctx, l.DrainTimeout)
	defer cancel()
	go func() {
		select {
		case <-l.Signals:
			cancel()
		case <-ctx.Done():
		}
	}()
	const stopping = "stopping with pages that were not moved; their volumes now rely on their redundancy"
	switch err := client.Drain(ctx, l.cluster(), l.Network.Addr().String(), nil); {
	case err == nil:
		l.Logger.Info("drained")
	case errors.Is(err, context.DeadlineExceeded):
		l.Logger.Warn(stopping, "reason", "--drain-timeout is over")
	case errors.Is(err, context.Canceled):
		l.Logger.Warn(stopping, "reason", "a further signal")
	default:
		l.Logger.Warn(stopping, "reason", err)
	}
}
