package steward

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/units"
)

const (
	drainPoll = 100 * time.Millisecond
	// A drain gives up after strandedTime with no progress if nothing that is left can
	// move, and after stalledTime whatever the reason.
	strandedTime = 2 * time.Second
	stalledTime  = 30 * time.Second
	// caretakerRetry is the pause before a detached volume is attached once more.
	caretakerRetry = time.Second
)

// The reasons for which a server cannot be drained.
var (
	ErrNoServer   = errors.New("no such server")
	ErrNotDrained = errors.New("the server is not empty")
	errCancelled  = fmt.Errorf("%w: the drain was cancelled, or the server restarted", ErrNotDrained)
)

// Drainage says which server to take columns off, and how.
type Drainage struct {
	// Server is a name or an address.
	Server string
	// Empty has the server give up everything. Without it, only what it asks to be rid of moves.
	Empty bool
	// Tend has another Steward attach a volume as its caretaker, call TakeCare, and
	// then call done from any goroutine. It is called for one volume at a time.
	Tend func(volume string, done func(err error))
	// Proceed is given the columns that are left, and returns false to cancel. Neither function may wait.
	Proceed func(columns int64) bool
}

// drain is a Drainage under way.
type drain struct {
	*Steward
	Drainage
	server  *server
	info    message.Announce
	tending bool
	tended  map[uint64]tendOutcome
}

type tendOutcome struct {
	at  time.Duration
	err error
}

// findServer goes on looking for a while, since a busy server answers later than the others.
func (c *Steward) findServer(name string) (*server, error) {
	deadline := c.now + searchTime
	if err := c.findServers(); err != nil {
		return nil, err
	}
	for {
		s, err := pickServer(c.connected(), name)
		if !errors.Is(err, ErrNoServer) || c.now >= deadline {
			return s, err
		}
		c.discover()
	}
}

// pickServer finds a server by its name or address.
func pickServer(servers []*server, name string) (*server, error) {
	found := slices.DeleteFunc(slices.Clone(servers), func(s *server) bool { return s.String() != name && !strings.EqualFold(s.mac.String(), name) })
	switch len(found) {
	case 0:
		return nil, fmt.Errorf("%w: %.64q; `memx status` lists those that answer", ErrNoServer, name)
	case 1:
		return found[0], nil
	}
	return nil, fmt.Errorf("%d servers are named %q: give the MAC address from `memx status` instead", len(found), name)
}

func (c *Steward) setDraining(s *server, on bool) error {
	if _, err := c.call(s, newRequest(wire.OpDrain, message.Drain{On: on}).until(c.now+closeAttempts*patience)); err != nil {
		return fmt.Errorf("server %s does not answer: check it with `memx status`", s)
	}
	return nil
}

// Undrain puts a server back into use.
func (c *Steward) Undrain(name string) error {
	s, err := c.findServer(name)
	if err != nil {
		return err
	}
	return c.setDraining(s, false)
}

// Drain returns once the volumes have taken away what a server wants gone. If they
// cannot, the server keeps what is left and goes back into use.
func (c *Steward) Drain(drainage Drainage) (err error) {
	d := &drain{Steward: c, Drainage: drainage, tended: map[uint64]tendOutcome{}}
	if d.server, err = c.findServer(d.Server); err != nil {
		return err
	}
	if !d.Empty {
		return d.follow()
	}
	if err = c.setDraining(d.server, true); err == nil {
		err = d.follow()
	}
	if err != nil && c.setDraining(d.server, false) != nil {
		return fmt.Errorf("%w; if it still runs, put it back into use with `memx drain --cancel`", err)
	}
	return err
}

func (d *drain) follow() error {
	incarnation := d.server.info.Incarnation
	for least, movedAt := int64(-1), d.now; ; d.sleep(drainPoll) {
		owing, columns, err := d.look()
		switch {
		case err != nil:
			columns = max(least, 0)
		case d.Empty && (!d.info.Draining || d.info.Incarnation != incarnation):
			return errCancelled
		// The pages that the last writes replaced go at their writer's next ping.
		case len(owing) == 0 && !d.tending && (!d.Empty || d.info.UsedBytes == 0 || least == 0 && d.now-movedAt > 2*pingInterval):
			d.Proceed(0)
			return nil
		case least < 0 || columns+int64(len(owing)) < least:
			least, movedAt = columns+int64(len(owing)), d.now
		}
		if !d.Proceed(columns) {
			return errCancelled
		}
		d.tendNext(owing)
		stall := d.now - movedAt
		// No room can come up for a server that is alone, so its stop does not wait for any.
		waitedForRoom := stall >= strandedTime || len(d.servers) == 1
		if err != nil && stall >= 5*strandedTime {
			return fmt.Errorf("server %s has stopped answering: check it with `memx status`", d.server)
		} else if stall >= stalledTime || err == nil && waitedForRoom && len(owing) > 0 && !slices.ContainsFunc(owing, d.mayMove) {
			return d.explain(owing)
		}
	}
}

// look returns the volumes that have something on the server that it wants gone.
func (d *drain) look() (owing []message.Volume, columns int64, err error) {
	volumes, err := d.list(d.server, "")
	if err != nil {
		return nil, 0, err
	}
	// Asked second, this also shows that the list was made while the server was draining.
	if d.info, err = decode[message.Announce](d.call(d.server, groupRequest(wire.OpDrain, 0).until(d.now+patience))); err != nil {
		return nil, 0, err
	}
	for _, v := range volumes {
		if v.Unwanted > 0 && (d.Empty || v.Unattended) || d.Empty && v.Holder {
			owing, columns = append(owing, v), columns+int64(v.Unwanted)
		}
	}
	return owing, columns, nil
}

// tendNext sends a caretaker to the detached volume that has waited longest for one.
func (d *drain) tendNext(owing []message.Volume) {
	due := slices.DeleteFunc(slices.Clone(owing), func(v message.Volume) bool {
		last, tried := d.tended[v.ID]
		return !v.Unattended || v.LeaseMillis > 0 || tried && d.now-last.at < caretakerRetry
	})
	if d.tending || len(due) == 0 {
		return
	}
	next := slices.MinFunc(due, func(a, b message.Volume) int { return int(d.tended[a.ID].at - d.tended[b.ID].at) })
	d.tending = true
	d.Tend(next.Name.String(), func(err error) {
		d.post(func() { d.tending, d.tended[next.ID] = false, tendOutcome{d.now, err} })
	})
}

// mayMove reports whether waiting for a volume could help.
func (d *drain) mayMove(v message.Volume) bool {
	last, tried := d.tended[v.ID]
	if v.Unattended {
		return !tried || !v.Stranded && (last.err == nil || errors.Is(last.err, ErrHeld))
	}
	return v.LeaseMillis > 0 && !v.Stranded
}

// explain says what keeps the server from being empty.
func (d *drain) explain(owing []message.Volume) error {
	var stranded, reasons []string
	var strandedColumns, columns int64
	for _, v := range owing {
		switch columns += int64(v.Unwanted); {
		case v.Stranded && (v.Unattended || v.LeaseMillis > 0):
			stranded, strandedColumns = append(stranded, v.Name.String()), strandedColumns+int64(v.Unwanted)
		case v.Unattended && d.tended[v.ID].err != nil:
			reasons = append(reasons, fmt.Sprintf("%q cannot be attached for the move (%v)", v.Name, d.tended[v.ID].err))
		case v.Unattended || v.LeaseMillis > 0:
			reasons = append(reasons, fmt.Sprintf("the writer of %q, %s, is moving nothing: see its log", v.Name, v.Writer))
		default:
			reasons = append(reasons, fmt.Sprintf("the writer of %q, %s, is gone or paused: resume it, attach the volume, or remove it", v.Name, v.Writer))
		}
	}
	const most = 3
	if len(stranded) > most {
		stranded = append(stranded[:most], fmt.Sprintf("%d more", len(stranded)-most))
	}
	if names := strings.Join(stranded, ", "); strandedColumns > 0 {
		missing := units.FormatSize((d.info.UsedBytes + d.info.IndexBytes) * strandedColumns / columns)
		reasons = slices.Insert(reasons, 0, fmt.Sprintf("room for %s is missing on servers that have no other column of its groups (volumes: %s): "+
			"add a server, raise a --capacity or --quota, or attach with --overflow", missing, names))
	} else if len(stranded) > 0 {
		reasons = slices.Insert(reasons, 0, fmt.Sprintf("no other server can take its copy of the map (volumes: %s): add a server", names))
	}
	return fmt.Errorf("%w, and %s has dropped nothing: %s", ErrNotDrained, d.server, strings.Join(reasons[:min(len(reasons), most)], "; "))
}

// TakeCare moves what the servers want gone of a volume that was attached as its
// caretaker, and detaches it.
func (v *Volume) TakeCare() error {
	v.refresh()
	for moves := ^v.moves; moves != v.moves && v.failure == nil; {
		moves = v.moves
		v.evictAll()
		v.rebuildAll()
	}
	v.awaitUntil(v.now+startTime, func() bool { return v.failure != nil || v.holdersSettled() })
	// The servers go by the last ping.
	from := v.now + 1
	v.sleep(1)
	v.round++
	v.awaitUntil(from+patience, func() bool { return v.failure != nil || v.pingedSince(from) })
	failure := v.failure
	return errors.Join(failure, v.Detach())
}
