package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/memx/memx/client"
	"github.com/memx/memx/internal/command/attach"
	"github.com/memx/memx/internal/command/metrics"
	"github.com/memx/memx/internal/host/harden"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/rmap"
)

type attachCommand struct {
	Volume []name `arg:"" sep:"none" help:"The volume's name. With --vhost-user there may be several."`
	clusterFlags
	Size        positiveSize `placeholder:"SIZE" help:"Create the volume with this size if it is missing."`
	Redundancy  redundancy   `default:"auto" placeholder:"auto|K+M" help:"A new volume's code: K data and M parity servers."`
	WriteBuffer *size        `placeholder:"SIZE" help:"Memory for merging writes; 0 turns it off (default: ${write_buffer}, or 0 with ublk and --vhost-user so that the device outlives a crash)."`
	Frontend    string       `default:"auto" enum:"${frontends}" placeholder:"KIND" help:"The kind of device: ${enum} (default: ${default})."`
	NBDSocket   string       `name:"nbd-socket" placeholder:"PATH" help:"Serve NBD on this Unix socket in place of making a device."`
	VhostUser   string       `placeholder:"PATH" help:"Serve a guest on this vhost-user-blk socket in place of making a device. With several volumes, the directory for their sockets."`
	Standby     bool         `help:"With --vhost-user, attach only once a guest has migrated here."`
	Swap        bool         `help:"Use the device as swap, and delete the volume on detaching."`
	Mount       string       `placeholder:"DIR" help:"Mount the volume's ext4 here. Only a volume that was just created is formatted."`
	Ephemeral   bool         `help:"Delete the volume on detaching."`
	Takeover    bool         `help:"Fence a live writer on another host."`
	Force       bool         `help:"Attach although too few servers answer to be sure of fencing an older writer."`
	IOTimeout   timeout      `name:"io-timeout" placeholder:"DURATION" help:"How long I/O waits for servers before it fails, or forever (default: 2m, or forever with --swap)."`
	ReadAhead   size         `default:"128K" placeholder:"SIZE" help:"How far sequential and strided reads are fetched in advance; 0 turns it off (default: ${default})."`
	overflowFlags
	OverflowLost bool `help:"Give up the groups of an overflow file that is gone for good. They then read as errors."`
	ParityLog    bool `help:"Give a new volume a parity log: every write goes to a fresh row, which makes random writes cheaper."`
	backingFlags
	encryptFlag
	metricsFlag
	scheduleFlags
}

type backingFlags struct {
	Backing      string       `placeholder:"FILE" help:"A local file or partition that holds all the data, with remote memory as its cache. --size makes a missing file."`
	Cache        string       `default:"write-through" enum:"write-through,write-back" placeholder:"MODE" help:"With write-back, a write is safe once it is in a log on the servers, and reaches the backing file later (default: ${default})."`
	CacheSize    positiveSize `placeholder:"SIZE" help:"The most of the backing file that the servers keep for reads (default: all)."`
	LogSize      positiveSize `placeholder:"SIZE" help:"The write-back log, and the local memory for it (default: 64M)."`
	LogLost      bool         `help:"Attach a backing file although its write-back log is gone. Its last writes are lost."`
	BackingState string       `placeholder:"FILE" help:"The small file that says whether the backing file is whole (default: its name with .memx added)."`
}

func (f backingFlags) backing() client.Backing {
	return client.Backing{
		Path: f.Backing, StatePath: f.BackingState, CacheBytes: f.CacheSize.bytes,
		WriteBack: f.Cache == "write-back", LogBytes: f.LogSize.bytes, LogLost: f.LogLost,
	}
}

type overflowFileFlag struct {
	Overflow string `placeholder:"FILE" help:"A local file or partition for what the servers have no room for."`
}

type overflowFlags struct {
	overflowFileFlag
	OverflowWhen string `default:"full" enum:"full,slow" placeholder:"full|slow" help:"With slow, new data also goes to the overflow file while the network is slower than its disk (default: ${default})."`
}

type scheduleFlags struct {
	Schedule      order        `default:"offset" placeholder:"ORDER" help:"The order in which a large request visits its servers: offset, random or rotate (default: ${default})."`
	ScheduleBlock positiveSize `default:"4K" placeholder:"SIZE" help:"How much goes to one server before the next has its turn (default: ${default})."`
}

func (f scheduleFlags) schedule() rmap.Schedule {
	return rmap.Schedule{Order: f.Schedule.order, BlockPages: int(min((f.ScheduleBlock.bytes-1)/wire.PageBytes+1, wire.Rows))}
}

func (attachCommand) Help() string {
	return `Prints the device's path once I/O works, and stays in the foreground. Ctrl-C or SIGTERM detaches and keeps the data; if that is refused, a further signal forces it.

Example:

  memx attach scratch --iface eth0 --size 16G --mount /mnt/scratch`
}

func (c attachCommand) Run(ctx context.Context, in invocation) error {
	if c.Swap {
		harden.Start(in.logger)
		c.IOTimeout.duration = cmp.Or(c.IOTimeout.duration, -1)
	}
	cluster, err := c.cluster(in.logger)
	if err != nil {
		return err
	}
	key, err := c.encryptionKey(in.logger)
	if err != nil {
		return err
	}
	endpoint, err := metrics.Listen(c.Metrics)
	if err != nil {
		return err
	}
	defer endpoint.Close()
	buffer := cmp.Or(c.WriteBuffer, &size{client.DefaultWriteBufferBytes})
	signals, err := in.everyStopSignal()
	if err != nil {
		return err
	}
	options := attach.Options{
		Cluster: cluster,
		Volume: client.Config{
			Name: string(c.Volume[0]), SizeBytes: c.Size.bytes, Redundancy: c.Redundancy.code,
			WriteBufferBytes: buffer.bytes, IOTimeout: c.IOTimeout.duration,
			ReadAheadBytes: cmp.Or(c.ReadAhead.bytes, -1), Schedule: c.schedule(),
			Takeover: c.Takeover, Force: c.Force,
			Overflow: c.Overflow, OverflowWhenSlow: c.OverflowWhen == "slow", OverflowLost: c.OverflowLost,
			ParityLog: c.ParityLog, Backing: c.backing(), EncryptionKey: key,
		},
		RunDir: in.runDir, Frontend: c.Frontend, MountDir: c.Mount, Ephemeral: c.Ephemeral || c.Swap,
		NBDSocket: c.NBDSocket, VhostUser: c.VhostUser, Standby: c.Standby, Swap: c.Swap, KeepBuffer: c.WriteBuffer != nil,
		Signals: signals, Metrics: endpoint, Persistent: isService(),
	}
	waiting := len(c.Volume)
	options.Ready = func(device string) {
		fmt.Println(device)
		if waiting--; waiting == 0 {
			notifyReady(in)
		}
	}
	if len(c.Volume) == 1 {
		return attach.Run(ctx, options)
	}
	var names []string
	for _, each := range c.Volume {
		names = append(names, string(each))
	}
	return attach.RunMany(ctx, names, options)
}

type detachCommand struct {
	Volume name `arg:"" help:"The volume's name."`
}

func (detachCommand) Help() string {
	return `Asks the attach process to unmount, flush and exit. If that process was killed, clears the mount and device that it left.

Example:

  memx detach scratch`
}

func (c detachCommand) Run(ctx context.Context, in invocation) error {
	return attach.Target{Name: string(c.Volume), RunDir: in.runDir, Logger: in.logger}.Detach(ctx)
}
