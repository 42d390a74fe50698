package server

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/memx/memx/internal/host/inherit"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/bpf"
	"github.com/memx/memx/internal/server/handover"
	"github.com/memx/memx/internal/server/serve"
	"github.com/memx/memx/internal/server/table"
)

// reloading is a server's part in a reload. It is a handover.Pauser.
type reloading struct {
	server *Server
	wanted atomic.Pointer[pause]
	// resuming is the kernel from a takeover until all its memory is mapped again.
	resuming table.Reloadable
}

// pause is a request to the serving goroutine, which fills it in and closes begun.
type pause struct {
	state       handover.State
	descriptors inherit.Descriptors
	err         error
	begun, over chan struct{}
}

func (r *reloading) Hold() (release func()) {
	if dir := r.server.state.dir; dir != nil {
		dir.AwaitFreeing()
	}
	if kernel, ok := r.server.kernel.(table.Reloadable); ok {
		return kernel.Hold()
	}
	return func() {}
}

func (r *reloading) Pause(ctx context.Context, use func(*handover.State, *inherit.Descriptors) error) error {
	p := &pause{begun: make(chan struct{}), over: make(chan struct{})}
	defer close(p.over)
	defer r.wanted.Store(nil)
	r.wanted.Store(p)
	r.server.link.Wake()
	select {
	case <-p.begun:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if p.err != nil {
		return p.err
	}
	return use(&p.state, &p.descriptors)
}

// begin runs on the serving goroutine before the first frame.
func (r *reloading) begin() (inherited bool) {
	if r.resuming != nil {
		r.resuming.Resume()
	}
	return r.resuming != nil
}

// tend runs on the serving goroutine after each Tick, and returns when it is next needed.
func (r *reloading) tend() time.Duration {
	if p := r.wanted.Load(); p != nil {
		p.err = r.server.handOver(&p.state, &p.descriptors)
		if !errors.Is(p.err, serve.ErrDiskBusy) {
			close(p.begun)
			<-p.over
			return 0
		}
	}
	if r.resuming == nil {
		return wire.Never
	}
	return r.mapSome()
}

// mapSome rests for as long as it has worked. A thread that never sleeps loses its
// precedence on a busy processor, and then answers late.
func (r *reloading) mapSome() time.Duration {
	began := time.Since(r.server.origin)
	if !r.resuming.MapSome() {
		r.resuming = nil
	}
	ended := time.Since(r.server.origin)
	return ended + (ended - began)
}

func (s *Server) handOver(state *handover.State, descriptors *inherit.Descriptors) (err error) {
	kernel, ok := s.kernel.(table.Reloadable)
	if !ok {
		return errors.New("its pages are not in a file: see the warning at its start")
	}
	state.PausedAt = handover.SystemClock()
	state.Origin = state.PausedAt - time.Since(s.origin)
	// The engine comes first, since it may take further slabs.
	if state.Engine, err = s.engine.HandOver(); err != nil {
		return err
	}
	if state.Kernel, err = kernel.HandOver(descriptors); err != nil {
		return err
	}
	if state.Link, err = wire.HandOver(s.link, descriptors); err != nil {
		return err
	}
	state.Claim = descriptors.Pass(s.claim.socket)
	if s.state.dir != nil {
		state.Directories = s.state.dir.HandOver(descriptors)
	}
	return nil
}

func (c *Config) inherits() bool { return c.Reload != nil && c.Reload.Inherited != nil }

// takeOver is open for a server that was inherited.
func (s *Server) takeOver(config *Config) (err error) {
	state, descriptors := config.Reload.Inherited, config.Reload.Descriptors
	s.origin = time.Now().Add(state.Origin - handover.SystemClock())
	s.claim = &claim{socket: descriptors.Keep(state.Claim)}
	if err := s.state.open(config); err != nil {
		return err
	}
	if s.link, err = state.Link.TakeOver(descriptors); err != nil {
		return err
	}
	kernel, err := bpf.TakeOver(bpf.Config{Interface: state.Link.Interface(), Logger: config.Logger}, &state.Kernel, descriptors)
	if err != nil {
		return err
	}
	s.kernel, s.reloading.resuming = kernel, kernel
	if s.engine, err = serve.TakeOver(s.engineConfig(config), state.Engine); err != nil {
		return fmt.Errorf("take the volumes over: %w", err)
	}
	s.exchange()
	return nil
}
