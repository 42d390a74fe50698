package server

import (
	"log/slog"
	"time"

	"github.com/memx/memx/internal/server/serve"
)

// savedState is a server's files.
type savedState struct {
	dir *spillDir // may be nil
}

func (s *savedState) open(config *Config) (err error) {
	if config.SpillDir != "" {
		s.dir, err = openSpillDir(config.SpillDir, config.Name)
	}
	return err
}

// configure gives an engine the files.
func (s *savedState) configure(config *serve.Config) {
	if s.dir != nil {
		config.SpillDir = s.dir
	}
}

// restore comes before the first frame.
func (s *savedState) restore(engine *serve.Engine, logger *slog.Logger) error {
	if s.dir == nil {
		return nil
	}
	return s.dir.restore(engine, logger)
}

func (s *savedState) Close() error { return s.dir.Close() }

// tendSaving runs on the serving goroutine before each Tick.
func (s *Server) tendSaving() {}

// saveAtEnd runs on the serving goroutine once it has stopped taking frames.
func (s *Server) saveAtEnd(now func() time.Duration) error {
	for !s.engine.SpillAll() {
		s.engine.Tick(now())
		time.Sleep(time.Millisecond)
	}
	return nil
}
