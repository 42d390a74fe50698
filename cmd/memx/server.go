package main

import (
	"os"

	"github.com/memx/memx/internal/command/lend"
	"github.com/memx/memx/internal/command/reload"
	"github.com/memx/memx/rmap"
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
	return `Prints one line once it is listening. Memory is taken as pages arrive, and given back when the host needs it. Ctrl-C or SIGTERM moves the pages to other servers, saves the rest under --state-dir, and then stops; a further signal drops them and stops at once. SIGUSR2 runs the installed binary in place, and keeps the pages.

Example:

  memx server --iface eth0 --reserve 4G`
}

func (c serverCommand) Run(in invocation) error {
	if in.checksReload {
		return c.checkReload(in)
	}
	reloader := reload.New()
	cluster, err := c.cluster(in.logger)
	if err != nil {
		return err
	}
	reloader.Settings = c.settings(cluster.Key, in)
	return runServer(in, reloader, cluster.Network)
}

// settings has every flag that a server goes by: after a reload there is nothing else.
func (c serverCommand) settings(key rmap.Key, in invocation) reload.Settings {
	return reload.Settings{
		Interface: c.Iface, EtherType: c.EtherType.number, Key: key, Name: string(c.Name), Datapath: c.Datapath,
		StateDir: c.StateDir, SpillDir: c.SpillDir, Zone: string(c.Zone),
		CapacityBytes: c.Capacity.bytes, ReserveBytes: c.Reserve.bytes, QuotaBytes: c.Quota.bytes,
		ClientTTL: c.ClientTTL.duration, DrainTimeout: c.DrainTimeout.duration, Metrics: c.Metrics, LogLevel: in.level,
	}
}

func lendOptions(s *reload.Settings) lend.Options {
	return lend.Options{
		Config: server.Config{
			Key: s.Key, Name: s.Name, Zone: s.Zone, CapacityBytes: s.CapacityBytes, QuotaBytes: s.QuotaBytes,
			Datapath: s.Datapath, ClientTTL: s.ClientTTL, StateDir: s.StateDir, SpillDir: s.SpillDir,
		},
		ReserveBytes: s.ReserveBytes, DrainTimeout: s.DrainTimeout,
	}
}

func runServer(in invocation, reloader *reload.Reloader, network rmap.Network) error {
	signals, err := in.everyStopSignal()
	if err != nil {
		return nil // a stop before anything is served is an orderly one
	}
	endpoint, err := listenForMetrics(reloader)
	if err != nil {
		return err
	}
	defer endpoint.Close()
	reloader.Logger, reloader.Stops, reloader.Metrics = in.logger, signals, endpoint.Descriptor()
	reloader.Notify = func(reloading bool) { notifyReloading(in, reloading) }
	options := lendOptions(&reloader.Settings)
	options.Network, options.Logger, options.Signals, options.Reloader = network, in.logger, signals, reloader
	options.Ready = func(name string, served *server.Server) {
		endpoint.AddServer(name, served)
		notifyReady(in)
	}
	return lend.Run(options, os.Stdout)
}
