// Package client keeps volumes in the memory of the servers on an Ethernet
// segment. [Attach] returns a [Volume], which is a block.Device.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/memx/memx/internal/client/ending"
	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/overflow"
	"github.com/memx/memx/internal/client/paritylog"
	"github.com/memx/memx/internal/client/steward"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/host/processors"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/rmap"
)

const (
	// DefaultWriteBufferBytes is the write buffer that `memx attach` uses.
	DefaultWriteBufferBytes = 4 << 20

	defaultReadAheadBytes = 128 << 10
	maxWriteBufferBytes   = 1 << 30
	defaultIOTimeout      = 2 * time.Minute
	maxIOTimeout          = 100 * 365 * 24 * time.Hour // so that a deadline cannot overflow
	// maxLanes bounds a volume's memory: each lane has about 8 MiB of its own.
	maxLanes = 4
	// keepBytes holds the cells that absent servers have missed, and takes memory only as it
	// is used. Swap has less, since it locks all of it.
	keepBytes     = 64 << 20
	swapKeepBytes = 3 << 20
	// swapOps makes up for that.
	swapOps = 48
)

// Config says which volume to attach, and how.
type Config struct {
	Name string
	// SizeBytes, rounded up to whole pages, is the size with which the volume is
	// created if it is missing. With 0, a missing volume is an error.
	SizeBytes  int64
	Redundancy Redundancy
	// WriteBufferBytes is how much may be acknowledged before the servers have
	// it, so that neighbouring writes merge. With 0, each write has its
	// redundancy when it returns.
	WriteBufferBytes int64
	// IOTimeout is how long I/O waits while too many servers are out of reach.
	// The default is 2 minutes; a negative value waits for ever.
	IOTimeout time.Duration
	// ReadAheadBytes is how far a sequential or strided run of reads is fetched in
	// advance. The default is 128 KiB; a negative value turns read-ahead off.
	ReadAheadBytes int64
	// Schedule is the order in which a large request visits its servers.
	Schedule rmap.Schedule
	// Resume is the ResumeToken of a writer that is known to be dead. The attach
	// then does not wait for its lease, never creates or forces the volume, and fails with
	// ErrCannotResume unless the volume is as that writer left it.
	Resume string
	// Takeover fences a writer that is still alive.
	Takeover bool
	// Force attaches even though too few servers answer to rule out a newer
	// writer. The data may then be stale.
	Force bool
	// Overflow is a local file or partition for the groups that the servers have no
	// room for. A missing file is created; one that holds anything else is refused. While
	// any group is there, an attach without the file fails with ErrNoOverflow.
	Overflow string
	// OverflowWhenSlow also puts new groups there while the network is slower than the disk.
	OverflowWhenSlow bool
	// OverflowLost gives up the groups of an overflow file that is gone. They then
	// read as errors until they are written again.
	OverflowLost bool
	// ParityLog gives a new volume a log in place of parity that is updated in place: every
	// write goes to a fresh row. A volume that has one is attached with it in any case.
	ParityLog bool
	Backing   Backing
	// EncryptionKey, unless zero, encrypts and authenticates the pages of a new volume, and is
	// needed for every later attach. It must not be the cluster's key, which the servers have.
	EncryptionKey rmap.Key
	// AvoidOwnHost puts nothing on the servers in this network namespace. A host that
	// swaps to itself gains no memory, and can deadlock. Since such a volume is swap, it
	// also keeps less of what absent servers have missed: 3 MiB in place of 64 MiB, and has fewer rows under way.
	AvoidOwnHost bool

	meters *meters // nil for a caretaker
}

func roundSize(sizeBytes int64) (int64, error) {
	if sizeBytes < 0 || sizeBytes > volmap.MaxSizeBytes {
		return 0, fmt.Errorf("a size of %d bytes is out of range: give at most 256T", sizeBytes)
	}
	return (sizeBytes + wire.PageBytes - 1) / wire.PageBytes * wire.PageBytes, nil
}

func (c *Config) complete() (err error) {
	switch {
	case c.Redundancy != Redundancy{} && !c.Redundancy.valid():
		return badRedundancy(c.Redundancy.String())
	case c.OverflowWhenSlow && c.Overflow == "":
		return errors.New("there is no overflow file to use when the network is slow: name one with --overflow")
	case c.WriteBufferBytes < 0 || c.WriteBufferBytes > maxWriteBufferBytes:
		return fmt.Errorf("a write buffer of %d bytes is out of range: give 0 to 1G", c.WriteBufferBytes)
	}
	c.IOTimeout = min(max(cmp.Or(c.IOTimeout, defaultIOTimeout), 0), maxIOTimeout)
	c.SizeBytes, err = roundSize(c.SizeBytes)
	if c.ParityLog && err == nil {
		err = checkLogSize(c.SizeBytes)
	}
	return cmp.Or(wire.CheckName(c.Name), err, c.Backing.complete(c))
}

func (c *Config) keepBytes() int {
	if c.AvoidOwnHost {
		return swapKeepBytes
	}
	return keepBytes
}

// ops returns a lane's limit on rows under way, or 0 for the usual one.
func (c *Config) ops() int {
	if c.AvoidOwnHost {
		return swapOps
	}
	return 0
}

func (c *Config) lineage() (uint64, error) {
	lineage, err := strconv.ParseUint(cmp.Or(c.Resume, "0"), 16, 64)
	if err != nil {
		return 0, fmt.Errorf("%w: %.40q is no token", ErrCannotResume, c.Resume)
	}
	return lineage, nil
}

// accept refuses a volume that is not what the attach takes it for.
func (c *Config) accept(label volmap.Label) error {
	switch {
	case label.Layer == volmap.WriteThrough || label.Layer == volmap.WriteBack:
		return fmt.Errorf("it is the %s cache of a disk: name that with --backing", label.Layer)
	case c.ParityLog && label.Layer != volmap.ParityLog:
		return errors.New("it has no parity log, which cannot be changed: leave --parity-log out")
	}
	return nil
}

// Attach makes this process the only writer of a volume. It opens its sockets
// in the calling thread's network namespace. The context bounds only the attach.
//
// If the last writer died, Attach waits up to four seconds for its lease.
func Attach(ctx context.Context, cluster Cluster, config Config) (*Volume, error) {
	var opened stack
	if config.EncryptionKey == cluster.Key && cluster.Key != (rmap.Key{}) {
		return nil, errors.New("the encryption key is the cluster's, which every server has: make another with `memx keygen`")
	}
	config.meters = &meters{origin: time.Now()}
	err := config.complete()
	if err == nil && config.Backing.Path != "" {
		opened, err = openBacked(ctx, cluster, &config)
	} else if err == nil {
		opened, err = openRemote(ctx, cluster, &config)
	}
	if err != nil {
		return nil, err
	}
	return &Volume{opened, config.meters}, nil
}

func openRemote(ctx context.Context, cluster Cluster, config *Config) (stack, error) {
	attachment, below := steward.Attachment{Accept: config.accept}, *config
	if config.ParityLog && config.SizeBytes > 0 {
		attachment.Label = volmap.Label{Layer: volmap.ParityLog, DeviceBytes: config.SizeBytes}
		below.SizeBytes = paritylog.StoreBytes(config.SizeBytes)
	}
	v, err := attachRemote(ctx, cluster, &below, attachment)
	if err != nil || v.label.Layer == volmap.NoLayer {
		return v, err
	}
	return openLog(ctx, v, cluster, config)
}

// attachRemote fills the rest of the attachment in from a config that is complete.
func attachRemote(ctx context.Context, cluster Cluster, config *Config, a steward.Attachment) (*remote, error) {
	lineage, err := config.lineage()
	if err != nil {
		return nil, err
	}
	p, err := cluster.start()
	if err != nil {
		return nil, err
	}
	v := &remote{Ending: ending.New(), plane: p, buffered: config.WriteBufferBytes > 0}
	lanes := min(processors.Working(), maxLanes)
	for queue := range lanes {
		d, err := newDriver(cluster.Network, p.Port+1+uint32(queue), p.Now, config.keepBytes()/lanes)
		if err != nil {
			v.release()
			return nil, err
		}
		d.volumeCallers = &v.callers
		v.drivers = append(v.drivers, d)
	}
	host, _ := os.Hostname() // it only serves as a label
	a.Name, a.SizeBytes, a.K, a.M = config.Name, config.SizeBytes, config.Redundancy.K, config.Redundancy.M
	a.Takeover, a.Force, a.Resume, a.Queues, a.Failed = config.Takeover, config.Force && lineage == 0, lineage, lanes, v.End
	a.Writer = fmt.Sprintf("%.28s (%s, pid %d)", host, cluster.Network.Addr(), os.Getpid())
	var retransmits *atomic.Uint64
	if config.meters != nil {
		a.Traffic, retransmits = config.meters.traffic, &config.meters.retransmits
	}
	if config.EncryptionKey != (rmap.Key{}) {
		a.Key = (*[32]byte)(&config.EncryptionKey)
	}
	a.NewLane = func(shared *lane.Shared, queue int, label volmap.Label) *lane.Lane {
		bufferBytes := config.WriteBufferBytes / int64(lanes)
		if v.label = label; label.Layer != volmap.NoLayer {
			bufferBytes = 0 // a layer has its own
		}
		return v.drivers[queue].start(lane.Config{
			Shared: shared, Queue: uint8(queue), BufferBytes: bufferBytes, Ops: config.ops(), Timeout: config.IOTimeout, Retransmits: retransmits,
			ReadAheadBytes: max(cmp.Or(config.ReadAheadBytes, defaultReadAheadBytes), 0), Schedule: config.Schedule,
		})
	}
	if err := v.prepareHost(cluster, config, &a); err != nil {
		v.release()
		return nil, err
	}
	if err := p.Do(ctx, func() (err error) {
		v.steward, err = p.Attach(a)
		return err
	}); err != nil {
		if ctx.Err() != nil {
			_ = p.Do(context.WithoutCancel(ctx), func() error {
				p.CancelAttach()
				return nil
			})
		}
		v.release()
		return nil, err
	}
	return v, nil
}

// prepareHost finds what an attach needs to know of this host, and opens its overflow file.
func (v *remote) prepareHost(cluster Cluster, config *Config, a *steward.Attachment) (err error) {
	if _, real := cluster.Network.(*wire.Interface); real && config.AvoidOwnHost {
		links, err := netlink.LinkList()
		if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			return fmt.Errorf("list this host's interfaces: %w", err)
		}
		for _, link := range links {
			if addr := link.Attrs().HardwareAddr; len(addr) == len(wire.MAC{}) {
				a.Shun = append(a.Shun, wire.MAC(addr))
			}
		}
	}
	if a.Overflow = (steward.Overflow{WhenSlow: config.OverflowWhenSlow, Lost: config.OverflowLost}); config.Overflow == "" {
		return nil
	}
	if v.overflow, err = overflow.Open(config.Overflow); err != nil {
		return err
	}
	if a.Overflow.Disk = &v.overflow.Disk; !v.overflow.Direct {
		cluster.logger().Warn("the overflow file goes through the page cache, which is not safe for swap: "+
			"for direct I/O it needs a disk with 512-byte sectors", "file", config.Overflow)
	}
	return nil
}
