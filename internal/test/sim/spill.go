package sim

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/memx/memx/internal/server/serve"
)

// stateDir is a serve.StateDir on files that outlive their server.
type stateDir struct {
	server  *server
	draft   []byte
	queue   []serve.FileOp
	results []error
}

func (d *stateDir) Start(op serve.FileOp) {
	d.queue = append(d.queue, op)
	if len(d.queue) == 1 {
		d.work()
	}
}

// work has the oldest operation take effect after a while, unless the server crashes first.
func (d *stateDir) work() {
	w, engine := d.server.world, d.server.engine
	w.after(w.upTo(oneOf(w, time.Millisecond, 20*time.Millisecond)), func() {
		if d.server.engine != engine {
			return
		}
		d.results = append(d.results, d.carryOut(d.queue[0]))
		d.queue = d.queue[1:]
		if len(d.queue) > 0 {
			d.work()
		}
		d.server.units[0].wake()
	})
}

func (d *stateDir) carryOut(op serve.FileOp) error {
	s := d.server
	if op.Action == serve.FileRemove && s.spilled[op.ID] == nil {
		return nil
	}
	if s.diskFailure != nil {
		return s.diskFailure
	}
	switch op.Action {
	case serve.FileAppend:
		if op.Offset == 0 {
			d.draft = nil
		}
		d.draft = append(d.draft, op.Data...)
	case serve.FileCommit:
		s.spilled[op.ID] = d.draft
	case serve.FileRemove, serve.FileSetAside:
		delete(s.spilled, op.ID)
	case serve.FileDiscard:
	}
	return nil
}

func (d *stateDir) Result() (done bool, err error) {
	if len(d.results) == 0 {
		return false, nil
	}
	err, d.results = d.results[0], d.results[1:]
	return true, err
}

func (s *server) restore() {
	for _, id := range slices.Sorted(maps.Keys(s.spilled)) {
		if err := s.engine.Restore(id, bytes.NewReader(s.spilled[id])); err != nil {
			panic(err)
		}
	}
}
