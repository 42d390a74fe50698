// Package server lends a host's memory to the clients on its Ethernet segment.
package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"runtime"
	"sync"
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/handover"
	"github.com/memx/memx/internal/server/serve"
	"github.com/memx/memx/internal/server/table"
	"github.com/memx/memx/rmap"
)

const (
	minCapacityBytes = 4 << 20
	maxCapacityBytes = 384 << 30
	minQuotaBytes    = wire.Rows * wire.PageBytes
	defaultClientTTL = 24 * time.Hour

	// batchFrames is how many frames are handled between looks at the clock.
	batchFrames = 256
	// After busyBatches full batches in a row, the ring is about to overflow.
	busyBatches = 4
	// Go takes the processor from a goroutine that has not yielded for 10 ms, waits
	// included. Its monitor thread then wakes every 20 µs, which costs more than the pool's upkeep.
	yieldInterval = 4 * time.Millisecond
)

// Config says how to run a server.
type Config struct {
	Network rmap.Network
	Key     rmap.Key
	// Name identifies the server to people, and decides which groups it is
	// offered. The default is made from its address.
	Name string
	// Zone names what the server may fail together with, such as a rack.
	Zone string
	// CapacityBytes limits the memory for pages and their index, from 4 MiB to
	// 384 GiB. It is taken as needed. SetCapacity can lower the limit.
	CapacityBytes int64
	// QuotaBytes, unless 0, limits what one volume may take, from 1 MiB. Each of a
	// volume's columns counts as its full 1 MiB, however little of it is written.
	QuotaBytes int64
	// Datapath is "xdp", "tc", "user", or "auto" (the default) for the fastest that works.
	Datapath string
	// ClientTTL is how long the volume of a writer that vanished is kept. The
	// default is 24 hours.
	ClientTTL time.Duration
	// StateDir, unless empty, is where a server that stops saves what it holds, in a
	// directory of its name. New serves what it finds there again.
	StateDir string
	// SpillDir, unless empty, is where the write-back logs of writers that vanished are
	// saved, in a directory of the server's name. New serves those that it finds there again.
	SpillDir string
	// Logger defaults to none.
	Logger *slog.Logger
	// Reload is for the memx command, which hands a server from one binary to the next. Leave it nil.
	Reload *handover.Control
}

// Server holds pages for clients.
type Server struct {
	engine *serve.Engine
	kernel table.Kernel
	link   wire.Link
	claim  *claim
	state  savedState
	origin time.Time // of the engine's clock

	reloading reloading

	mu        sync.Mutex
	capacity  Capacity
	*observed // a pointer, since its slice would make Server a type that cannot be compared
}

// Capacity is how much a server may hold for now.
type Capacity struct {
	// Bytes is the limit, from 0 to Config.CapacityBytes.
	Bytes int64
	// RecallBytes of it are expected to be needed soon. Columns are moved to free
	// them, but writes may still use them.
	RecallBytes int64
	// Critical says that the host is about to run out of memory. Writers then drop the
	// columns that they can rebuild, rather than move them, and are degraded meanwhile.
	Critical bool
}

func (c *Config) complete() error {
	switch {
	case c.Network == nil:
		return errors.New("no network: set Config.Network")
	case c.Key == rmap.Key{}:
		return errors.New("no cluster key: set Config.Key, to rmap.InsecureKey() to run without one")
	case c.CapacityBytes < minCapacityBytes || c.CapacityBytes > maxCapacityBytes:
		return fmt.Errorf("a capacity of %d bytes is out of range: give 4M to 384G", c.CapacityBytes)
	case c.QuotaBytes != 0 && c.QuotaBytes < minQuotaBytes:
		return fmt.Errorf("a quota of %d bytes holds nothing: give at least 1M, or none", c.QuotaBytes)
	case c.ClientTTL != 0 && c.ClientTTL < message.Lease:
		return fmt.Errorf("a client TTL of %v is shorter than a lease: give at least %v", c.ClientTTL, message.Lease)
	}
	addr := c.Network.Addr()
	c.Name = cmp.Or(c.Name, fmt.Sprintf("memx-%x", addr[:]))
	c.Datapath = cmp.Or(c.Datapath, "auto")
	c.ClientTTL = cmp.Or(c.ClientTTL, defaultClientTTL)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	return cmp.Or(wire.CheckName(c.Name), wire.CheckName(cmp.Or(c.Zone, "none")))
}

// New sets a server up in the calling thread's network namespace. Call Serve to
// run it and, in the end, to release it.
func New(config Config) (*Server, error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	s := &Server{observed: new(observed), capacity: Capacity{Bytes: config.CapacityBytes}}
	s.reloading.server = s
	if config.Reload != nil {
		config.Reload.Server = &s.reloading
	}
	if config.inherits() {
		if err := s.takeOver(&config); err != nil {
			return nil, err // the earlier binary needs everything as it is
		}
	} else if err := s.open(&config); err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func (s *Server) open(config *Config) (err error) {
	if s.claim, err = claimInterface(config.Network); err != nil {
		return err
	}
	if err := s.state.open(config); err != nil {
		return err
	}
	if s.link, err = config.Network.Open(wire.Filter{}); err != nil {
		return err
	}
	if s.kernel, err = openDatapath(config); err != nil {
		return err
	}
	s.engine = serve.New(s.engineConfig(config))
	return s.state.restore(s.engine, config.Logger)
}

func (s *Server) engineConfig(config *Config) serve.Config {
	engineConfig := serve.Config{
		Network: config.Network, Send: s.link.Send, Keys: wire.NewKeyring(config.Key), Kernel: s.kernel,
		Name: config.Name, Zone: config.Zone, CapacityBytes: config.CapacityBytes, QuotaBytes: config.QuotaBytes,
		ClientTTL: config.ClientTTL, Seed: rmap.GenerateKey(), Logger: config.Logger,
	}
	s.state.configure(&engineConfig)
	return engineConfig
}

// close releases as much as open has set up.
func (s *Server) close() (err error) {
	if s.kernel != nil {
		err = s.kernel.Stop()
		s.engine.Close()
		err = errors.Join(err, s.kernel.Close())
	}
	for _, closer := range []io.Closer{s.link, s.claim, &s.state} {
		if closer != nil {
			err = errors.Join(err, closer.Close())
		}
	}
	return err
}

// SetCapacity may be called at any time. A server that holds more has the writers move
// columns away, and gives the memory back as they go. By itself it drops nothing.
func (s *Server) SetCapacity(capacity Capacity) {
	s.mu.Lock()
	changed := s.capacity != capacity
	s.capacity = capacity
	s.mu.Unlock()
	if changed {
		s.link.Wake()
	}
}

// Datapath returns the data path in use: "xdp", "tc" or "user".
func (s *Server) Datapath() string { return s.kernel.Datapath().String() }

// Serve answers clients until ctx ends, and then saves the write-back logs, frees
// every page and removes what New attached. It may be called once.
func (s *Server) Serve(ctx context.Context) error {
	stop := context.AfterFunc(ctx, s.link.Wake)
	defer stop()
	if !s.reloading.begin() {
		s.origin = time.Now()
	}
	err := s.run(ctx, s.origin)
	err = errors.Join(err, s.saveAtEnd(func() time.Duration { return time.Since(s.origin) }))
	return errors.Join(err, s.close())
}

func (s *Server) run(ctx context.Context, origin time.Time) error {
	var now, yieldedAt time.Duration
	receive := func(frame []byte) { s.engine.Receive(now, frame) }
	for fullBatches, capacity := 0, (Capacity{Bytes: -1}); ctx.Err() == nil; {
		now = time.Since(origin)
		if wanted := s.exchange(); wanted != capacity {
			capacity = wanted
			s.engine.SetCapacity(serve.Capacity(wanted))
		}
		s.engine.Busy = fullBatches >= busyBatches
		frames := s.link.Receive(batchFrames, receive)
		s.tendSaving()
		deadline := s.engine.Tick(now)
		s.exchange()
		deadline = min(deadline, s.reloading.tend())
		if fullBatches++; frames == batchFrames {
			continue
		}
		if fullBatches = 0; now-yieldedAt >= yieldInterval && deadline-now < 2*yieldInterval {
			yieldedAt = now
			runtime.Gosched()
		}
		if err := s.link.Wait(deadline - time.Since(origin)); err != nil {
			return err
		}
	}
	return nil
}
