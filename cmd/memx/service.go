package main

import (
	"os"

	"github.com/coreos/go-systemd/v22/daemon"
)

type metricsFlag struct {
	Metrics string `placeholder:"ADDR" help:"Serve Prometheus metrics at this address, such as 127.0.0.1:9585 (default: off)."`
}

// notifyReady tells systemd, if that started this process, that it works now.
// NOTIFY_SOCKET stays set, since a server has more to say when it stops.
func notifyReady(in invocation) {
	if _, err := daemon.SdNotify(false, daemon.SdNotifyReady); err != nil {
		in.logger.Warn("cannot tell the service manager that this is ready", "error", err)
	}
}

func isService() bool { return os.Getenv("NOTIFY_SOCKET") != "" }
