package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/memx/memx/internal/client/diskcache"
	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/client/layer"
	"github.com/memx/memx/internal/client/plane"
	"github.com/memx/memx/internal/client/steward"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/host/netspace"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/rmap"
)

const (
	defaultLogBytes = 64 << 20
	// replayPatience outlasts the verdict that a server is dead.
	replayPatience = 5 * time.Second
)

// Backing puts a volume in front of a local file or partition, which holds all the
// data as a plain image. The servers keep a cache of it, and no write buffer is used.
type Backing struct {
	// Path is made, with Config.SizeBytes, if it is missing.
	Path string
	// StatePath is a small file that says whether the image is whole. The default is
	// Path with ".memx" added; a partition has no default.
	StatePath string
	// CacheBytes bounds what the servers keep for reads. The default is the whole image.
	CacheBytes int64
	// WriteBack acknowledges a write once it is in this process's memory and in a log on
	// the servers, and writes the image later. Otherwise each write goes to the image.
	WriteBack bool
	// LogBytes, from 4 MiB to 4 GiB, is the size of that log and of that memory. The default is 64 MiB.
	LogBytes int64
	// LogLost gives up the writes in a log that cannot be had.
	LogLost bool
}

func (b *Backing) complete(c *Config) error {
	switch {
	case *b == Backing{}:
		return nil
	case b.Path == "":
		return errors.New("a cache needs a disk to stand in front of: name one with --backing")
	case c.ParityLog || c.Overflow != "":
		return errors.New("a backing file holds everything itself: drop --backing, or --parity-log and --overflow")
	case b.CacheBytes < 0:
		return fmt.Errorf("a cache of %d bytes is out of range: give a size above zero", b.CacheBytes)
	case !b.WriteBack && b.LogBytes != 0:
		return errors.New("only a write-back cache has a log: give --cache write-back, or drop --log-size")
	case b.WriteBack:
		if b.LogBytes = cmp.Or(b.LogBytes, defaultLogBytes); b.LogBytes < diskcache.MinLogBytes || b.LogBytes > diskcache.MaxLogBytes {
			return fmt.Errorf("a log of %d bytes is out of range: give 4M to 4G", b.LogBytes)
		}
		b.LogBytes -= b.LogBytes % wire.PageBytes
	}
	return nil
}

// backed is a disk with remote memory in front of it.
type backed struct {
	*diskcache.Cache
	disk      *diskcache.Local
	volumes   *cacheVolumes
	created   bool
	releasing sync.Once
}

func openBacked(ctx context.Context, cluster Cluster, config *Config) (_ stack, err error) {
	b, backing := &backed{volumes: &cacheVolumes{cluster: cluster, config: *config}}, config.Backing
	lineage, err := config.lineage()
	if err != nil {
		return nil, err
	}
	if b.volumes.home, err = netspace.Current(); err != nil {
		return nil, err
	}
	if b.disk, err = diskcache.OpenLocal(backing.Path, backing.StatePath, config.SizeBytes); err != nil {
		return nil, errors.Join(err, b.volumes.home.Close())
	}
	if !b.disk.Direct {
		cluster.logger().Warn("the backing file goes through the page cache, which is not safe for swap: its filesystem has no direct I/O", "file", backing.Path)
	}
	var keyCheck [16]byte
	if config.EncryptionKey != (rmap.Key{}) {
		keyCheck = (&erasure.Secret{Key: config.EncryptionKey, Volume: "backing"}).Check()
	}
	b.volumes.ctx, b.volumes.cancel = context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, b.volumes.cancel)
	b.Cache, err = diskcache.Open(diskcache.Config{
		Disk: b.disk, SizeBytes: b.disk.SizeBytes, State: b.disk.State, Name: backing.Path, StateName: b.disk.State.Name(),
		Identity: b.disk.Identity(), IsCopy: config.Force && lineage == 0 && !b.disk.Created(),
		Cluster: b.volumes, KeyCheck: keyCheck, LogBytes: backing.LogBytes, CacheBytes: cmp.Or(backing.CacheBytes, math.MaxInt64), LogLost: backing.LogLost,
		Resume: lineage, Runtime: layer.System{}, Random: rand.New(rand.NewChaCha8(rmap.GenerateKey())), Logger: cluster.logger(),
	})
	if !stop() || err != nil {
		return nil, errors.Join(cmp.Or(ctx.Err(), err), b.release(true))
	}
	// Later attaches are nobody's decision to fence a writer.
	b.volumes.opened.Store(true)
	b.created = b.disk.Created() || b.disk.IsHole()
	return b, nil
}

func (b *backed) release(undo bool) (err error) {
	b.releasing.Do(func() {
		if b.volumes.cancel(); b.Cache != nil {
			err = b.Stop()
			_ = b.Exclusively(func() error { return nil }) // calls that are under way have left the disk
		}
		err = errors.Join(err, b.disk.Close(undo), b.volumes.home.Close())
	})
	return err
}

func (b *backed) Created() bool                        { return b.created }
func (b *backed) Extent(_, length int64) (int64, bool) { return length, false }

func (b *backed) ID() uint64 {
	disk, _ := b.Identity()
	return disk
}

func (b *backed) ResumeToken() string {
	_, lineage := b.Identity()
	return strconv.FormatUint(lineage, 16)
}

func (b *backed) Redundancy() Redundancy {
	if s, ok := b.Volume().(store); ok {
		return s.Redundancy()
	}
	return Redundancy{}
}

func (b *backed) Resize(context.Context, int64) error {
	return fmt.Errorf("the size is that of %q: detach the volume, grow that file, and attach it again", b.disk.Name())
}

func (b *backed) Scrub(ctx context.Context, progress func(ScrubReport)) (ScrubReport, error) {
	if s, ok := b.Volume().(store); ok {
		return s.Scrub(ctx, progress)
	}
	return ScrubReport{}, errors.New("the disk works alone, so the servers have nothing to scrub: bring them back first")
}

func (b *backed) Close() error {
	if err := b.Err(); errors.Is(err, ErrClosed) {
		return err
	}
	if err := b.Settle(); err != nil {
		return fmt.Errorf("%w: %w", ErrUnflushed, err)
	}
	return errors.Join(b.Err(), b.release(false))
}

func (b *backed) Abandon() (err error) {
	if errors.Is(b.Err(), ErrFenced) {
		err = b.Settle() // the log may be gone
	}
	return errors.Join(err, b.release(false))
}

func (b *backed) Delete() error {
	if err := b.Err(); errors.Is(err, ErrClosed) {
		return err
	}
	return errors.Join(b.Settle(), b.release(b.disk.Created()))
}

var errExists = errors.New("another host has just made it: attach again")

// cacheVolumes is a diskcache.Cluster. It opens its sockets where Attach did.
type cacheVolumes struct {
	cluster Cluster
	config  Config
	home    *netspace.Handle
	ctx     context.Context
	cancel  func()
	opened  atomic.Bool
}

func (c *cacheVolumes) Cancel() { c.cancel() }

func (c *cacheVolumes) attach(config Config, a steward.Attachment) (v diskcache.Volume, err error) {
	config.Name, config.Schedule, config.AvoidOwnHost = c.config.Name, c.config.Schedule, c.config.AvoidOwnHost
	config.ReadAheadBytes, config.EncryptionKey, config.meters = c.config.ReadAheadBytes, c.config.EncryptionKey, c.config.meters
	err = c.home.Do(func() error {
		attached, err := attachRemote(c.ctx, c.cluster, &config, a)
		if err == nil {
			v = store{attached}
		}
		return err
	})
	return v, err
}

func (c *cacheVolumes) Attach(id uint64) (diskcache.Volume, error) {
	config := Config{IOTimeout: replayPatience, Takeover: c.config.Takeover, Force: c.config.Force && c.config.Resume == ""}
	v, err := c.attach(config, steward.Attachment{ID: id, KeepSaved: true})
	if err != nil {
		return nil, err
	}
	return cancellable{v, context.AfterFunc(c.ctx, func() { _ = v.Abandon() })}, nil
}

// cancellable is a volume that is abandoned when the attach is cancelled.
type cancellable struct {
	diskcache.Volume
	stop func() bool
}

func (v cancellable) Abandon() error {
	v.stop()
	return v.Volume.Abandon()
}

func (c *cacheVolumes) Create(label volmap.Label, sizeBytes int64) (diskcache.Volume, error) {
	return c.attach(Config{IOTimeout: diskcache.Patience, SizeBytes: sizeBytes, Redundancy: c.config.Redundancy},
		steward.Attachment{Label: label, Accept: func(volmap.Label) error { return errExists }})
}

func (c *cacheVolumes) Remove(accept func(owner uint64) error) error {
	force := c.config.Takeover && !c.opened.Load()
	return c.home.Do(func() error {
		return c.cluster.once(c.ctx, func(p *plane.Plane) error { return p.Remove(c.config.Name, force, accept) })
	})
}
