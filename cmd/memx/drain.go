package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/memx/memx/client"
	"github.com/memx/memx/internal/command/display"
)

type drainCommand struct {
	Server string `arg:"" help:"The server's name or MAC address, as in memx status."`
	clusterFlags
	Cancel bool `help:"Put a server that was drained back into use."`
	DryRun bool `help:"Change nothing, and exit with 0 only if the server could stop now with no loss of redundancy."`
}

func (drainCommand) Help() string {
	return `Returns when the server is empty. It then takes nothing new until it restarts. If the others lack the room, or on Ctrl-C, it keeps what is left and goes back into use.

Example:

  memx drain rack1-a --iface eth0`
}

func (c drainCommand) Run(ctx context.Context, in invocation) error {
	if c.Cancel && c.DryRun {
		return errors.New("--cancel and --dry-run contradict each other; drop one, also from MEMX_CANCEL, MEMX_DRY_RUN or the configuration file")
	}
	cluster, err := c.cluster(in.logger)
	if err != nil {
		return err
	}
	var outcome string
	switch {
	case c.Cancel:
		outcome = "is back in use"
		err = client.Undrain(ctx, cluster, c.Server)
	case c.DryRun:
		outcome = "can stop with no loss of redundancy"
		err = client.CheckDrain(ctx, cluster, c.Server)
	default:
		outcome = "is empty, and can be stopped"
		var total int64
		progress := display.NewProgress(os.Stderr, "moving columns")
		err = client.Drain(ctx, cluster, c.Server, func(left int64) {
			total = max(total, left)
			progress.Update(total-left, total)
		})
		progress.Finish()
	}
	if err == nil {
		_, err = fmt.Println(display.Plain(c.Server), outcome)
	}
	return err
}
