package lend

import (
	"context"
	"time"

	"github.com/memx/memx/client"
)

// The pause after detached volumes could not be moved grows to maxReliefRetry.
const maxReliefRetry = time.Minute

// relieveDetached stands in for the writers that detached volumes do not have.
func (l *lender) relieveDetached(ctx context.Context) {
	pause := time.Second
	every(ctx, func() time.Duration {
		if !l.server.Usage().NeedsRelief {
			pause = time.Second
			return 2 * sampleInterval
		}
		if err := client.Relieve(ctx, l.cluster(), l.Network.Addr().String()); err != nil && ctx.Err() == nil {
			if pause == time.Second {
				l.Logger.Warn("cannot move detached volumes away", "error", err)
			}
			pause = min(2*pause, maxReliefRetry)
		}
		return pause
	})
}
