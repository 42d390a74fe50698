package lend

import (
	"context"
	"sync"
	"time"

	"github.com/memx/memx/client"
)

// The pause after detached volumes could not be moved or checked grows to maxReliefRetry.
const maxReliefRetry = time.Minute

// takeCare stands in for the writers that detached volumes do not have. A long repair
// must not hold up the relief of a host that needs its memory, so each runs by itself.
func (l *lender) takeCare(ctx context.Context) {
	var tasks sync.WaitGroup
	tasks.Go(func() { l.relieveDetached(ctx) })
	tasks.Go(func() { l.repairDetached(ctx) })
	tasks.Wait()
}

// relieveDetached moves the columns of detached volumes that the server is shedding.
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

// repairDetached checks the volumes that the server asks about, and repairs those that are detached.
// The server decides when, so this opens no socket while there is nothing to check.
func (l *lender) repairDetached(ctx context.Context) {
	cluster := l.cluster()
	cluster.Logger = l.Logger
	pause := time.Second
	every(ctx, func() time.Duration {
		if !l.server.Usage().NeedsRepair {
			return time.Second
		}
		err := client.Repair(ctx, cluster, l.Network.Addr().String())
		if err == nil || ctx.Err() != nil {
			pause = time.Second
			return pause
		}
		if pause == time.Second {
			l.Logger.Warn("cannot check the detached volumes", "error", err)
		}
		pause = min(2*pause, maxReliefRetry)
		return pause
	})
}
