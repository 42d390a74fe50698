package main

import (
	"context"
	"os"

	"github.com/memx/memx/internal/command/lend"
	"github.com/memx/memx/internal/command/metrics"
	"github.com/memx/memx/server"
)

type datapathFlag struct {
	Datapath string `default:"auto" enum:"${datapaths}" placeholder:"PATH" help:"Where servers answer reads: ${enum}. The default, auto, is the fastest that works."`
}

type serverCommand struct {
	clusterFlags
	Capacity capacity     `default:"auto" placeholder:"SIZE|auto" help:"The most memory to lend. The default, auto, follows what the host leaves idle."`
	Reserve  positiveSize `placeholder:"SIZE" help:"The memory that --capacity auto keeps free (default: an eighth of the host's or the cgroup's, and at least 64M)."`
	Quota    positiveSize `placeholder:"SIZE" help:"The most that one volume may take here (default: no limit)."`
	Name     name         `help:"The name in status (default: the host name and the end of the MAC address)."`
	Zone     name         `help:"Failure zone. A volume's copies go to different zones where there are enough."`
	datapathFlag
	metricsFlag
	ClientTTL positiveDuration `default:"24h" placeholder:"DURATION" help:"Purge a volume this long after its writer vanished (default: ${default})."`
	stopFlags
}

func (serverCommand) Help() string {
	return `Prints one line once it is listening. Memory is taken as pages arrive, and given back when the host needs it. Ctrl-C or SIGTERM moves the pages to other servers and then stops; a further signal stops at once.

Example:

  memx server --iface eth0 --reserve 4G`
}

func (c serverCommand) Run(ctx context.Context, in invocation) error {
	cluster, err := c.cluster(in.logger)
	if err != nil {
		return err
	}
	signals, err := everyStopSignal(ctx)
	if err != nil {
		return err
	}
	endpoint, err := metrics.Listen(c.Metrics)
	if err != nil {
		return err
	}
	defer endpoint.Close()
	return lend.Run(lend.Options{
		Config: server.Config{
			Network: cluster.Network, Key: cluster.Key, Logger: in.logger,
			Name: string(c.Name), Zone: string(c.Zone), CapacityBytes: c.Capacity.bytes, QuotaBytes: c.Quota.bytes,
			Datapath: c.Datapath, ClientTTL: c.ClientTTL.duration, StateDir: c.StateDir, SpillDir: c.SpillDir,
		},
		ReserveBytes: c.Reserve.bytes, DrainTimeout: c.DrainTimeout.duration, Signals: signals,
		Ready: func(name string, served *server.Server) {
			endpoint.AddServer(name, served)
			notifyReady(in)
		},
	}, os.Stdout)
}
