package sim

import (
	"cmp"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/overflow"
	"github.com/memx/memx/internal/client/steward"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	stewardPort = 16
	// keptCellsPerLane is over four times what the random runs can miss, so those are never paced.
	keptCellsPerLane = 160
)

// client is a host with one process that attaches a volume.
type client struct {
	*host
	steward *steward.Steward
	volume  *steward.Volume // set once it is attached
	err     error           // why the attach failed, or the volume did
	gone    bool

	buffered bool
	disk     *overflow.Disk  // nil without an overflow file
	refused  func(err error) // may be nil
}

func (w *world) newClient(name string) *client {
	c := &client{host: w.newHost(name)}
	u := c.newUnit(wire.Filter{Port: stewardPort, Announcements: true})
	c.steward = steward.New(steward.Config{
		Network: c.host, Place: "in the simulation", Send: c.send, Port: stewardPort, Keys: w.keys,
		Seed: w.newSeed(), Logger: w.logger(name), Wake: u.wake,
	})
	u.receive, u.step = c.steward.Receive, c.steward.Step
	return c
}

// attach starts an attach, and calls attached if it succeeds.
func (c *client) attach(a steward.Attachment, config lane.Config, attached func()) {
	c.buffered, a.Writer = config.BufferBytes > 0, c.name
	a.Failed = func(err error) { c.err = err }
	a.NewLane = func(shared *lane.Shared, queue int, _ volmap.Label) *lane.Lane {
		config.Port = stewardPort + 1 + uint32(queue)
		u := c.newUnit(wire.Filter{Port: config.Port})
		config.Shared, config.Queue, config.Outbox, config.Wake = shared, uint8(queue), wire.NewOutbox(c.host, c.send), u.wake
		config.KeepMemory = make([]byte, keptCellsPerLane*len(wire.Cell{}))
		l := lane.New(config)
		u.receive, u.step = l.Receive, func(now time.Duration) time.Duration {
			l.Collect()
			return l.Step(now)
		}
		return l
	}
	c.world.note("%s attaches: takeover %v, force %v, %d lanes, buffer %d", c.name, a.Takeover, a.Force, a.Queues, config.BufferBytes)
	c.steward.Go(func() {
		volume, err := c.steward.Attach(a)
		c.world.note("%s attached: %v", c.name, err)
		if c.volume, c.err = volume, err; err == nil {
			attached()
		} else if c.refused != nil {
			c.refused(err)
		}
	})
}

func (c *client) writing() bool { return c.volume != nil && c.err == nil && !c.gone }

func (c *client) crash() {
	if !c.gone {
		c.world.note("%s ends", c.name)
		c.gone = true
		c.kill()
		c.steward.Stop()
	}
}

// submit starts I/O within one group.
func (c *client) submit(kind lane.Kind, offset, length int64, data []byte, done func(err error)) {
	queue := c.volume.LaneOf(uint32(offset / c.volume.Shared.Map.GroupBytes()))
	c.post(queue, &lane.Request{Kind: kind, Offset: offset, Length: length, Data: data}, done)
}

func (c *client) post(queue int, r *lane.Request, done func(err error)) {
	r.Done = func(r *lane.Request) { c.world.after(0, func() { done(r.Err) }) }
	c.volume.Lanes[queue].Post(r)
}

func (c *client) flush(done func(err error)) {
	var failure error
	left := len(c.volume.Lanes)
	for queue := range left {
		c.post(queue, &lane.Request{Kind: lane.KindFlush}, func(err error) {
			if failure, left = cmp.Or(failure, err), left-1; left > 0 {
				return
			}
			if failure != nil || c.disk == nil {
				done(failure)
				return
			}
			c.disk.Start(overflow.Work(func() { done(c.disk.Sync()) }))
		})
	}
}

// do runs a task of the client's steward to its end, and reports whether it got there.
func (c *client) do(limit time.Duration, task func()) bool {
	done := false
	c.steward.Go(func() {
		task()
		done = true
	})
	return c.world.runUntil(limit, func() bool { return done })
}
