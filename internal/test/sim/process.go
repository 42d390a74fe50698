package sim

import (
	"errors"
	"fmt"
	"time"

	"github.com/memx/memx/client/block"
	"github.com/memx/memx/internal/client/diskcache"
	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/layer"
	"github.com/memx/memx/internal/client/steward"
	"github.com/memx/memx/internal/client/volmap"
)

var errDead = errors.New("the process has crashed")

// process runs a layer. After a crash its threads wind down, and nothing that they do has any effect.
type process struct {
	*threads
	run     *layeredRun
	writer  *writer
	device  block.Device // set once it is open
	stop    func()
	clients []*client
	waits   []func()
	// fuse, unless 0, is the number of calls to a volume or disk until the crash.
	fuse         int
	dead, ending bool
}

// call starts work that waits, unless the process is dead or dies now.
func (p *process) call(start func(done func(err error))) error {
	if p.fuse--; p.fuse == 0 {
		p.run.crash(p)
	}
	err := errDead
	if !p.dead {
		p.park(func(wake func()) {
			p.waits = append(p.waits, wake)
			start(func(result error) {
				err = result
				wake()
			})
		})
	}
	if p.dead {
		return errDead
	}
	return err
}

// submit and flush stand in for a client's.
func (p *process) submit(kind lane.Kind, offset, length int64, data []byte, done func(err error)) {
	p.Go(func() {
		var err error
		switch kind {
		case lane.KindRead:
			_, err = p.device.ReadAt(data, offset)
		case lane.KindWrite:
			_, err = p.device.WriteAt(data, offset)
		case lane.KindDiscard:
			err = p.device.Discard(offset, min(length, p.device.Size()-offset))
		default:
			err = p.device.Flush()
		}
		if !p.dead {
			done(err)
		}
	})
}

func (p *process) flush(done func(err error)) { p.submit(lane.KindFlush, 0, 0, nil, done) }

func (p *process) newClient() *client {
	c := p.run.newClient(fmt.Sprint(p.writer.name, ".", len(p.clients)))
	c.unplugged, p.clients = p.writer.unplugged, append(p.clients, c)
	return c
}

func (p *process) attach(a steward.Attachment, timeout time.Duration) (*store, error) {
	s := &store{process: p}
	err := p.call(func(done func(error)) {
		s.client = p.newClient()
		a.Name, a.Key, a.Queues, s.client.refused = volumeName, p.run.key, 2, done
		s.client.attach(a, lane.Config{Ops: 16, Timeout: timeout, ReadAheadBytes: 8 * layer.PageBytes}, func() { done(nil) })
	})
	if err != nil && s.client != nil {
		s.client.crash()
	}
	return s, err
}

// The process is also a diskcache.Cluster.

func (p *process) Attach(id uint64) (diskcache.Volume, error) {
	return p.attach(steward.Attachment{ID: id, KeepSaved: true}, time.Minute)
}

func (p *process) Create(label volmap.Label, sizeBytes int64) (diskcache.Volume, error) {
	p.run.counts.Caches++
	exists := func(volmap.Label) error { return errors.New("it should not") }
	return p.attach(steward.Attachment{Label: label, SizeBytes: sizeBytes, K: p.run.k, M: p.run.m, Accept: exists}, diskcache.Patience)
}

func (p *process) Remove(accept func(owner uint64) error) error {
	if p.dead || p.ending {
		return errDead
	}
	c := p.newClient()
	return p.finish(c, func() error { return c.steward.Remove(volumeName, false, accept) })
}

func (p *process) Cancel() { p.ending = true }

// finish runs a client's last task.
func (p *process) finish(c *client, task func() error) error {
	defer c.crash()
	return p.call(func(done func(error)) { c.steward.Go(func() { done(task()) }) })
}

// store is a diskcache.Volume, and so a layer.Store.
type store struct {
	*process
	client *client
}

func (s *store) Size() int64         { return s.client.volume.Shared.Map.SizeBytes() }
func (s *store) ID() uint64          { return s.client.volume.Shared.VolumeID }
func (s *store) Label() volmap.Label { return s.client.volume.Root().Label }
func (s *store) Code() (k, m int)    { return s.run.k, s.run.m }
func (s *store) Roomy() int          { return int(s.client.volume.Shared.Roomy.Load()) }
func (s *store) UseReserve(on bool)  { s.client.volume.Shared.UseReserve.Store(on) }
func (s *store) Err() error          { return s.client.err }
func (s *store) Flush() error        { return s.call(s.client.flush) }
func (s *store) Check() error        { return s.Flush() }
func (s *store) Abandon() error      { return s.finish(s.client, s.client.volume.Detach) }
func (s *store) Delete() error       { return s.finish(s.client, s.client.volume.Delete) }

func (s *store) ReadAt(p []byte, offset int64) (int, error) {
	return len(p), s.transfer(lane.KindRead, offset, int64(len(p)), p)
}

func (s *store) WriteAt(p []byte, offset int64) (int, error) {
	return len(p), s.transfer(lane.KindWrite, offset, int64(len(p)), p)
}

func (s *store) Discard(offset, length int64) error {
	if s.device != nil {
		s.run.counts.Freed++
	}
	return s.transfer(lane.KindDiscard, offset, length, nil)
}

func (s *store) transfer(kind lane.Kind, offset, length int64, data []byte) error {
	for length > 0 {
		step := min(length, s.run.groupBytes()-offset%s.run.groupBytes())
		if s.client.gone {
			return steward.ErrDetached
		}
		if err := s.call(func(done func(error)) { s.client.submit(kind, offset, step, data[:min(step, int64(len(data)))], done) }); err != nil {
			return err
		}
		offset, length, data = offset+step, length-step, data[min(step, int64(len(data))):]
	}
	return nil
}

func (s *store) ReadPieces(pieces []layer.Piece) {
	left := len(pieces)
	if left == 0 {
		return
	}
	err := s.call(func(done func(error)) {
		for i := range pieces {
			s.client.submit(lane.KindRead, pieces[i].Offset, int64(len(pieces[i].Data)), pieces[i].Data, func(err error) {
				if !s.dead {
					pieces[i].Err = err
				}
				if left--; left == 0 {
					done(nil)
				}
			})
		}
	})
	for i := 0; err != nil && i < len(pieces); i++ {
		pieces[i].Err = err
	}
}

// file is a disk as a process sees it. Each call takes time, and a write reaches the disk page by page.
type file struct {
	*process
	disk *disk
}

func (f file) take(limit time.Duration, work func()) error {
	return f.call(func(done func(error)) {
		f.world.after(f.world.upTo(limit), func() {
			if !f.dead {
				work()
			}
			done(nil)
		})
	})
}

func (f file) ReadAt(p []byte, offset int64) (n int, err error) {
	failure := f.take(200*time.Microsecond, func() { n, err = f.disk.ReadAt(p, offset) })
	return n, errors.Join(failure, err)
}

func (f file) WriteAt(p []byte, offset int64) (int, error) {
	if f.device == nil && f.disk == f.run.image {
		f.run.counts.Replayed++
	}
	return len(p), f.take(200*time.Microsecond, func() {
		for at := 0; at < len(p); at += layer.PageBytes {
			_, _ = f.disk.WriteAt(p[at:min(at+layer.PageBytes, len(p))], offset+int64(at))
		}
	})
}

func (f file) Zero(offset, length int64) error {
	return f.take(200*time.Microsecond, func() { _ = f.disk.Release(offset, length) })
}

// Sync covers only the changes that were made before it was called.
func (f file) Sync() error {
	changes := f.disk.synced + len(f.disk.unsynced)
	return f.take(5*time.Millisecond, func() { f.disk.syncUpTo(changes) })
}
