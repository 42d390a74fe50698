package sim

import (
	"errors"
	"slices"
	"time"

	"github.com/memx/memx/internal/protocol/wire"
)

// queueFrames is what a socket holds while its process does not run.
const queueFrames = 512

const maxStraggle = 3 * time.Second

// linkFaults gives the chance of each mishap for each frame.
type linkFaults struct {
	loss, duplication, corruption float64
	straggling                    float64 // the frame turns up as much as maxStraggle late
	jitter                        time.Duration
	switchMTU                     int // unless 0, larger frames are dropped
	lostOps                       []wire.Op
}

// host is a machine on the segment. It is an wire.Network whose sockets are units.
type host struct {
	world *world
	name  string
	addr  wire.MAC
	units []*unit

	paused    int
	unplugged int
	// kernel, unless nil, answers the frames that it can while the processes get no CPU.
	kernel  func(frame []byte) (answered bool)
	starved int
}

func (w *world) newHost(name string) *host {
	h := &host{world: w, name: name, addr: wire.MAC{2, 0, 0, 0, byte(len(w.hosts) >> 8), byte(len(w.hosts))}}
	w.hosts = append(w.hosts, h)
	return h
}

func (h *host) Addr() wire.MAC    { return h.addr }
func (h *host) MTU() int          { return h.world.mtu }
func (h *host) EtherType() uint16 { return wire.DefaultEtherType }

func (h *host) Open(wire.Filter) (wire.Link, error) {
	return nil, errors.New("a simulated host has no links")
}

func (h *host) send(frames [][]byte) {
	w := h.world
	for _, frame := range frames {
		if w.frames++; w.traffic != nil {
			op := wire.Op(frame[wire.EthernetBytes+1])
			w.traffic[op] = volumeOfFrames{w.traffic[op].frames + 1, w.traffic[op].bytes + len(frame)}
		}
		if w.tap != nil && w.tap(frame) {
			continue
		}
		receivers := w.hosts
		if destination := wire.MAC(frame); destination != wire.Broadcast() {
			receivers = w.hosts[int(destination[4])<<8|int(destination[5]):][:1]
		}
		for _, to := range receivers {
			if to == h || len(to.units) == 0 || h.unplugged+to.unplugged+w.cuts[[2]*host{h, to}] > 0 {
				continue
			}
			if w.carry(to, frame); w.chance(w.faults.duplication) {
				w.carry(to, frame)
			}
		}
	}
}

func (w *world) carry(to *host, frame []byte) {
	if w.chance(w.faults.loss) || w.faults.switchMTU != 0 && len(frame) > wire.EthernetBytes+w.faults.switchMTU {
		return
	}
	if slices.Contains(w.faults.lostOps, wire.Op(frame[wire.EthernetBytes+1])) {
		return
	}
	var buffer []byte
	if last := len(w.spare) - 1; last >= 0 {
		buffer, w.spare = w.spare[last], w.spare[:last]
	}
	buffer = append(buffer[:0], frame...)
	if w.chance(w.faults.corruption) {
		buffer[w.random.IntN(len(buffer))] ^= 1 << w.random.IntN(8)
	}
	delay := 10*time.Microsecond + w.upTo(w.faults.jitter)
	if w.chance(w.faults.straggling) {
		delay += w.upTo(oneOf(w, 5*time.Millisecond, 200*time.Millisecond, maxStraggle))
	}
	w.after(delay, func() {
		if to.starved > 0 && to.paused == to.starved && to.kernel != nil && to.kernel(buffer) {
			w.spare = append(w.spare, buffer)
			return
		}
		for _, u := range to.units {
			if u.filter.Accepts(buffer) && len(u.frames) < queueFrames {
				u.frames = append(u.frames, buffer)
				u.wake()
				return
			}
		}
		w.spare = append(w.spare, buffer)
	})
}

// pause stops the whole host for a while.
func (h *host) pause(duration time.Duration) {
	h.paused++
	h.world.after(duration, func() {
		h.paused--
		for _, u := range h.units {
			u.wake()
		}
	})
}

// starve is pause for the processes alone.
func (h *host) starve(duration time.Duration) {
	h.starved++
	h.world.after(duration, func() { h.starved-- })
	h.pause(duration)
}

// kill ends the host's processes at once.
func (h *host) kill() {
	for _, u := range h.units {
		u.dead = true
	}
	h.units, h.kernel = nil, nil
}

// unit is one thread with one socket.
type unit struct {
	host    *host
	filter  wire.Filter
	receive func(now time.Duration, frame []byte)
	step    func(now time.Duration) time.Duration

	frames  [][]byte
	woken   bool
	alarmAt time.Duration
	dead    bool
}

func (h *host) newUnit(filter wire.Filter) *unit {
	u := &unit{host: h, filter: filter, alarmAt: wire.Never}
	h.units = append(h.units, u)
	return u
}

func (u *unit) wake() {
	if w := u.host.world; !u.woken {
		u.woken = true
		w.after(time.Microsecond+w.upTo(20*time.Microsecond), func() {
			u.woken = false
			u.run()
		})
	}
}

func (u *unit) run() {
	w := u.host.world
	if u.dead || u.host.paused > 0 {
		return
	}
	for _, frame := range u.frames {
		u.receive(w.now, frame)
	}
	w.spare, u.frames = append(w.spare, u.frames...), u.frames[:0]
	if deadline := u.step(w.now); deadline < u.alarmAt {
		u.alarmAt = max(deadline, w.now+time.Microsecond)
		w.after(u.alarmAt-w.now, func() {
			if u.alarmAt == w.now {
				u.alarmAt = wire.Never
				u.run()
			}
		})
	}
}
