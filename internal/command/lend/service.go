package lend

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/memx/memx/internal/command/display"
)

// systemd waits for an extension from each message on, and never for less than the unit's own timeout.
const (
	extension         = 30 * time.Second
	extensionInterval = 2 * time.Second
)

// notify tells systemd something, if that started this process.
func (l *lender) notify(state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		l.Logger.Debug("cannot reach the service manager", "error", err)
	}
}

// notifyStatus sets the line that `systemctl status` shows.
func (l *lender) notifyStatus(status string) { l.notify("STATUS=" + status) }

func (l *lender) notifyFailure(what string, err error) {
	l.notifyStatus(what + ": " + display.OneLine(err))
}

func (l *lender) extendTimeout() {
	l.notify(fmt.Sprint("EXTEND_TIMEOUT_USEC=", extension.Microseconds()))
}

// keepSystemdWaiting puts the timeout of a start or a stop off until done is called.
func (l *lender) keepSystemdWaiting() (done func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var task sync.WaitGroup
	task.Go(func() {
		ticker := time.NewTicker(extensionInterval)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				l.extendTimeout()
			case <-ctx.Done():
				return
			}
		}
	})
	return func() {
		cancel()
		task.Wait()
	}
}
