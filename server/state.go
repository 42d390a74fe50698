package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/serve"
	"github.com/memx/memx/internal/server/statedir"
)

var errNotServing = errors.New("the server has stopped")

// savedState is a server's files, and the ways in which other goroutines ask for a save.
type savedState struct {
	dir      *statedir.Dir // may be nil
	logger   *slog.Logger
	saveMode serve.StopMode // of Save
	onlyLogs atomic.Bool    // at the end

	// link wakes the serving goroutine, and progress does once that has left the link.
	link     atomic.Pointer[wire.Link]
	progress chan struct{}

	errands chan func()   // for the serving goroutine
	ended   chan struct{} // closed when it takes no more
	outcome chan<- error  // set while Save waits
}

func (s *savedState) open(config *Config) (err error) {
	s.logger = config.Logger
	s.progress, s.errands, s.ended = make(chan struct{}, 1), make(chan func(), 1), make(chan struct{})
	s.saveMode = serve.SaveAll
	if config.StateDir == "" {
		s.saveMode = serve.SaveLogsOrFail // the spill directory takes no other pages
		s.onlyLogs.Store(true)
	}
	if config.StateDir == "" && config.SpillDir == "" {
		return nil
	}
	dirConfig := statedir.Config{
		StateDir: config.StateDir, LogDir: config.SpillDir, Name: config.Name, Key: config.Key, Logger: config.Logger, Wake: s.wake,
	}
	if config.inherits() {
		s.dir, err = statedir.TakeOver(dirConfig, config.Reload.Inherited.Directories)
	} else {
		s.dir, err = statedir.Open(dirConfig)
	}
	return err
}

func (s *savedState) wake() {
	select {
	case s.progress <- struct{}{}:
	default:
	}
	if link := s.link.Load(); link != nil {
		(*link).Wake()
	}
}

// configure gives an engine the files.
func (s *savedState) configure(config *serve.Config) {
	if s.dir != nil {
		config.StateDir = s.dir
	}
}

// restore comes before the first frame.
func (s *savedState) restore(engine *serve.Engine, _ *slog.Logger) error {
	if s.dir == nil {
		return nil
	}
	return s.dir.Restore(engine)
}

func (s *savedState) missing() []uint64 {
	if s.dir == nil {
		return nil
	}
	return s.dir.Missing()
}

func (s *savedState) Close() error {
	if s.dir == nil {
		return nil
	}
	return s.dir.Close()
}

// Save is for a program that would rather go on serving than stop with pages unsaved. It
// writes all that the server holds to Config.StateDir, while Serve runs. If it succeeds, the
// server answers nothing any more, and Serve's context should be ended. If it fails or ctx
// ends, the server goes on as before. It must not be called twice at once.
func (s *Server) Save(ctx context.Context) error {
	missing := s.state.missing()
	var logBytes, otherBytes int64
	err := s.whileServing(func() {
		s.engine.NoteMissingFiles(missing)
		logBytes, otherBytes = s.engine.UnsavedBytes()
	})
	if err != nil {
		return err
	}
	if s.state.saveMode != serve.SaveAll && otherBytes > 0 {
		return serve.ErrNoStateDir
	}
	if s.state.dir != nil {
		if err := s.state.dir.CheckRoom(logBytes, otherBytes); err != nil {
			return err
		}
	}
	outcome := make(chan error, 1)
	err = s.whileServing(func() {
		s.engine.Stop(s.state.saveMode)
		s.state.outcome = outcome
	})
	if err != nil {
		return err
	}
	select {
	case err = <-outcome:
	case <-ctx.Done():
		err = ctx.Err()
	case <-s.state.ended:
		err = errNotServing
	}
	if err != nil {
		_ = s.whileServing(func() { // a server that has stopped need not resume
			s.engine.Resume()
			s.state.outcome = nil
		})
	}
	return err
}

// SkipSave has Serve save only the write-back logs when it ends, and drop the rest.
// It may be called at any time before that.
func (s *Server) SkipSave() { s.state.onlyLogs.Store(true) }

// whileServing has the serving goroutine do something, and waits for that.
func (s *Server) whileServing(do func()) error {
	done := make(chan struct{})
	errand := func() {
		do()
		close(done)
	}
	select {
	case s.state.errands <- errand:
		s.link.Wake()
	case <-s.state.ended:
	}
	select {
	case <-done:
		return nil
	case <-s.state.ended:
		return errNotServing
	}
}

// tendSaving runs on the serving goroutine before each Tick.
func (s *Server) tendSaving() {
	state := &s.state
	if state.link.Load() == nil {
		state.link.Store(&s.link)
	}
	if len(state.errands) > 0 {
		(<-state.errands)()
	}
	if state.outcome == nil {
		return
	}
	if done, err := s.engine.Stopped(); done {
		state.outcome <- err
		state.outcome = nil
	}
}

// saveAtEnd runs on the serving goroutine once it has stopped taking frames.
func (s *Server) saveAtEnd(now func() time.Duration) error {
	close(s.state.ended)
	mode := serve.SaveAll
	if s.state.onlyLogs.Load() {
		mode = serve.SaveLogs
	}
	s.engine.NoteMissingFiles(s.state.missing())
	s.engine.Stop(mode)
	err := s.awaitStopped(now)
	if mode == serve.SaveLogs {
		if err != nil {
			s.state.logger.Error("stopping with a write-back log that could not be saved", "error", err)
		}
		return nil
	}
	if err := s.state.dir.SaveRemovals(s.engine.Removals()); err != nil {
		s.state.logger.Warn("cannot save which volumes were removed", "error", err)
	}
	if err != nil {
		return fmt.Errorf("stopped with pages that could not be saved: %w", err)
	}
	return nil
}

func (s *Server) awaitStopped(now func() time.Duration) error {
	for {
		deadline := s.engine.Tick(now())
		if done, err := s.engine.Stopped(); done {
			return err
		}
		select {
		case <-s.state.progress:
		case <-time.After(deadline - now()):
		}
	}
}
