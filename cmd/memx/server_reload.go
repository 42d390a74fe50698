package main

import (
	"os"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/memx/memx/internal/command/lend"
	"github.com/memx/memx/internal/command/metrics"
	"github.com/memx/memx/internal/command/reload"
	"github.com/memx/memx/internal/host/keyfile"
	"github.com/memx/memx/rmap"
)

// checkReload answers a running server. It leaves the interface alone, which may be down for now.
func (c serverCommand) checkReload(in invocation) (err error) {
	if err := c.check(); err != nil {
		return err
	}
	key := rmap.InsecureKey()
	if !c.Insecure {
		if key, err = keyfile.Read(c.Key, in.logger); err != nil {
			return err
		}
	}
	settings := c.settings(key, in)
	if err := lend.Check(lendOptions(&settings)); err != nil {
		return err
	}
	return reload.Answer(settings, os.Stdin, os.Stdout)
}

// resumeServer is the whole command after a reload. Clients are waiting, so it parses no flags.
func resumeServer(reloader *reload.Reloader) error {
	level := reloader.Settings.LogLevel
	logger, log := openLog(level)
	defer log.Close()
	return runServer(invocation{logger: logger, level: level}, reloader, reloader.Control.Inherited.Link.Interface())
}

func listenForMetrics(reloader *reload.Reloader) (*metrics.Endpoint, error) {
	if descriptor, ok := reloader.InheritedMetrics(); ok {
		return metrics.Inherit(descriptor)
	}
	return metrics.Listen(reloader.Settings.Metrics)
}

// notifyReloading tells systemd, if that started this process, that a reload has begun or failed.
func notifyReloading(in invocation, reloading bool) {
	state := daemon.SdNotifyReady
	if reloading {
		state = daemon.SdNotifyReloading + "\n" + daemon.SdNotifyMonotonicUsec()
	}
	if _, err := daemon.SdNotify(false, state); err != nil {
		in.logger.Warn("cannot tell the service manager of the reload", "error", err)
	}
}
