package sim

import (
	"errors"
	"time"

	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/serve"
	"github.com/memx/memx/internal/server/table"
)

// server is a host that runs the server's engine, or has crashed.
type server struct {
	*host
	zone          string
	capacityBytes int64
	quotaBytes    int64
	clientTTL     time.Duration
	engine        *serve.Engine
	memory        *spyKernel
	spilled       map[uint64][]byte // its files
	diskFailure   error
	backup        map[uint64][]byte // a copy of its files after an earlier stop
	stopping      bool
}

var errCrashed = errors.New("the server has crashed")

// spyKernel lets the simulation reach a server's memory.
type spyKernel struct {
	table.Kernel
	slabs  map[uint32][]byte
	latest uint32
}

func (k *spyKernel) NewSlab() (uint32, []byte, error) {
	index, slab, err := k.Kernel.NewSlab()
	k.slabs[index], k.latest = slab, index
	return index, slab, err
}

func (k *spyKernel) FreeSlab(index uint32) {
	delete(k.slabs, index)
	k.Kernel.FreeSlab(index)
}

func (s *server) start() {
	w := s.world
	w.note("%s starts", s.name)
	s.memory = &spyKernel{Kernel: table.NewUser(), slabs: map[uint32][]byte{}}
	s.engine = serve.New(s.config())
	s.restore()
	s.listen(s.newUnit(wire.Filter{}))
	s.kernel = s.answerInKernel
}

func (s *server) listen(u *unit) {
	u.receive, u.step = s.engine.Receive, s.engine.Tick
	u.wake()
}

func (s *server) config() serve.Config {
	w := s.world
	return serve.Config{
		Network: s.host, Send: s.send, Keys: w.keys, Kernel: s.memory, Name: s.name, Zone: s.zone,
		CapacityBytes: s.capacityBytes, QuotaBytes: s.quotaBytes, ClientTTL: s.clientTTL, Seed: w.newSeed(), Logger: w.logger(s.name),
		StateDir: &stateDir{server: s},
	}
}

// reload is SIGUSR2. It reports whether the server was free to hand over.
func (s *server) reload() bool {
	handover, err := s.engine.HandOver()
	if errors.Is(err, serve.ErrDiskBusy) {
		return false
	}
	if err == nil {
		s.engine, err = serve.TakeOver(s.config(), handover)
	}
	if err != nil {
		panic(err)
	}
	s.world.note("%s reloads", s.name)
	s.listen(s.units[0])
	return true
}

// save is the end of SIGTERM: the server saves what it has and exits, or else serves on.
// If it crashes meanwhile, done gets errCrashed.
func (s *server) save(done func(err error)) {
	w, engine := s.world, s.engine
	w.note("%s saves", s.name)
	engine.Stop(serve.SaveAll)
	s.units[0].wake()
	var check func()
	check = func() {
		if s.engine != engine {
			done(errCrashed)
			return
		}
		stopped, err := engine.Stopped()
		if !stopped {
			w.after(2*time.Millisecond, check)
			return
		}
		if err == nil {
			s.exit("exits")
		} else {
			w.note("%s serves on: %v", s.name, err)
			engine.Resume()
			s.units[0].wake()
		}
		done(err)
	}
	w.after(0, check)
}

// changeAddress is for a server that is down.
func (s *server) changeAddress() {
	s.host = s.world.newHost(s.name)
	s.world.note("%s gets the address %s", s.name, s.addr)
}

// answerInKernel stands in for the XDP and tc programs, which do what the engine does for these requests.
func (s *server) answerInKernel(frame []byte) bool {
	var m wire.Message
	if m.Parse(frame) != nil || m.Flags&(wire.FlagUser|wire.FlagReply) != 0 || m.Op != wire.OpRead && m.Op != wire.OpWrite && m.Op != wire.OpProbe {
		return false
	}
	s.engine.Receive(s.world.now, frame)
	s.engine.Tick(s.world.now) // it sends the reply
	return true
}

func (s *server) setCapacity(capacityBytes int64) { s.limit(serve.Capacity{Bytes: capacityBytes}) }

func (s *server) limit(capacity serve.Capacity) {
	if s.engine != nil {
		s.engine.SetCapacity(capacity)
		s.units[0].wake()
	}
}

func (s *server) crash() { s.exit("crashes") }

func (s *server) exit(how string) {
	if s.engine != nil {
		s.world.note("%s %s", s.name, how)
		s.kill()
		s.engine.Close()
		s.engine = nil
	}
}

// rot flips a bit in some of the pages at the start of the server's page slab.
func (s *server) rot() {
	const recordSlab, pages = 1, 24 // a server makes records before it stores a page
	if slab := s.memory.slabs[s.memory.latest]; s.engine != nil && slab != nil && s.memory.latest != recordSlab {
		s.world.note("%s rots", s.name)
		for range pages / 4 {
			slab[s.world.random.IntN(pages*wire.PageBytes)] ^= 0x10
		}
	}
}

// serves reports whether a session is a writer's on the running server.
func (s *server) serves(session *wire.Session) bool {
	if s.engine == nil || session == nil {
		return false
	}
	entry := &s.memory.Shared().Connections[session.Connection%table.MaxConnections]
	return entry.ID.Load() == session.Connection && entry.Volume.Load() != 0
}
