package lend

import (
	"context"
	"errors"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/memx/memx/client"
)

// The pause after a save has failed doubles, since each try may stall the writers.
const (
	minStopRetry = time.Second
	maxStopRetry = 30 * time.Second
)

const stopRemedy = "free or mend the state directory, or add a server with room; a further signal drops the pages"

// drain returns once the server may stop: its pages have been moved or saved, or are to be dropped.
func (l *lender) drain(serving context.Context) {
	l.notify(daemon.SdNotifyStopping)
	l.extendTimeout()
	defer l.keepSystemdWaiting()()
	if l.DrainTimeout == 0 {
		l.server.SkipSave()
		return
	}
	ctx, cancel := context.WithCancel(serving)
	defer cancel()
	go func() {
		select {
		case <-l.Signals:
			cancel()
		case <-ctx.Done():
		}
	}()
	// A server that has failed saves by itself.
	if !l.moveOrSave(ctx) && serving.Err() == nil {
		l.server.SkipSave()
		l.Logger.Warn("stopping with pages that were neither moved nor saved; their volumes now rely on their redundancy", "reason", "a further signal")
	}
}

// moveOrSave tries until it succeeds or ctx ends.
func (l *lender) moveOrSave(ctx context.Context) (succeeded bool) {
	for pause := minStopRetry; ctx.Err() == nil; pause = min(2*pause, maxStopRetry) {
		l.move(ctx)
		if ctx.Err() != nil {
			return false
		}
		l.notifyStatus("saving the pages")
		err := l.server.Save(ctx)
		if err == nil || ctx.Err() != nil {
			return err == nil
		}
		const cannotStop = "cannot stop, and goes on serving: pages that are needed can be neither moved nor saved"
		l.Logger.Error(cannotStop, "error", err, "remedy", stopRemedy)
		l.notifyFailure(cannotStop, err)
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	return false
}

// move has the pages moved away, for as long as that makes progress.
func (l *lender) move(ctx context.Context) {
	if l.server.Usage().Volumes == 0 {
		return
	}
	l.Logger.Info("moving the pages away before stopping; a further signal drops them and stops at once", "timeout", l.DrainTimeout)
	l.notifyStatus("moving the pages away")
	ctx, cancel := context.WithTimeout(ctx, l.DrainTimeout)
	defer cancel()
	const saving = "saving the pages that were not moved"
	switch err := client.Drain(ctx, l.cluster(), l.Network.Addr().String(), nil); {
	case err == nil:
		l.Logger.Info("drained")
	case errors.Is(err, context.DeadlineExceeded):
		l.Logger.Info(saving, "reason", "--drain-timeout is over")
	case !errors.Is(err, context.Canceled):
		l.Logger.Info(saving, "reason", err)
	}
}
