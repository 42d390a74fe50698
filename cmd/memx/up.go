package main

import (
	"context"
	"os"

	"github.com/memx/memx/internal/command/up"
)

type upCommand struct {
	Servers    int          `default:"5" placeholder:"N" help:"How many servers to start (default: ${default})."`
	Size       positiveSize `default:"1G" placeholder:"SIZE" help:"The volume's size (default: ${default})."`
	Mount      string       `placeholder:"DIR" help:"Make ext4 on the volume and mount it here."`
	Redundancy *redundancy  `placeholder:"auto|K+M" help:"The volume's code (default: 4+1, or the widest K+1 that fewer servers allow)."`
	MTU        int          `default:"1500" placeholder:"BYTES" help:"The MTU of every link (default: ${default})."`
	datapathFlag
	etherTypeFlag
}

func (upCommand) Help() string {
	return `The cluster has network namespaces and a key of its own, and touches none of this machine's interfaces. Prints the device's path once I/O works. Ctrl-C stops everything and discards the data.

Example:

  memx up --size 2G --mount /mnt/memx`
}

func (c upCommand) Run(ctx context.Context, in invocation) error {
	signals, err := in.everyStopSignal()
	if err != nil {
		return err
	}
	options := up.Options{
		Servers: c.Servers, MTU: c.MTU, Datapath: c.Datapath, EtherType: c.EtherType.number,
		SizeBytes: c.Size.bytes, MountDir: c.Mount, RunDir: in.runDir,
		Signals: signals, Stdout: os.Stdout, Stderr: os.Stderr, Logger: in.logger,
	}
	if c.Redundancy != nil {
		options.Redundancy = &c.Redundancy.code
	}
	return up.Run(ctx, options)
}
