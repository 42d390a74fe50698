package main

import (
	"context"
	"os"

	"github.com/memx/memx/client"
	"github.com/memx/memx/internal/command/display"
)

type statusCommand struct {
	clusterFlags
	JSON  bool `help:"Print JSON instead of tables."`
	Check bool `help:"Exit with 1 unless every volume is healthy."`
	netnsFlag
}

func (statusCommand) Help() string {
	return `USED is the memory that pages take, and LOGICAL the same before deduplication. STORED is what a volume takes, with its parity and before deduplication.

Example:

  memx status --iface eth0 --json`
}

func (c statusCommand) Run(ctx context.Context, in invocation) error {
	return c.enter(func() error { return c.show(ctx, in) })
}

func (c statusCommand) show(ctx context.Context, in invocation) error {
	cluster, err := c.cluster(in.logger)
	if err != nil {
		return err
	}
	report, err := client.Status(ctx, cluster)
	if err != nil {
		return err
	}
	write := display.StatusTable
	if c.JSON {
		write = display.StatusJSON
	}
	if err := write(os.Stdout, *report); err != nil || !c.Check {
		return err
	}
	return display.Unhealthy(*report)
}
