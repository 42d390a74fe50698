package attach

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/memx/memx/client/block/loop"
	"github.com/memx/memx/client/block/nbd"
	"github.com/memx/memx/client/block/ublk"
	"github.com/memx/memx/internal/host/processors"
)

// disk is a volume as the kernel, or a socket's clients, see it.
type disk interface {
	Path() string
	Resize() error
	// Close leaves the disk working if it fails with block.ErrBusy. After any
	// other result the disk is gone, and Close does nothing.
	Close() error
	// Abort fails all I/O, also during a Close.
	Abort() error
}

type frontend struct {
	name  string
	probe func() error
	// attach and clear keep their state in dir.
	attach func(s *session, dir string) (disk, error)
	clear  func(dir string) error
}

const (
	autoFrontend = "auto"
	// swapRequestBytes keeps the loop front end's buffers small enough to lock.
	swapRequestBytes = 64 << 10
)

var (
	ublkFrontend = frontend{
		name: "ublk", probe: ublk.Probe, clear: ublk.Clear,
		attach: func(s *session, dir string) (disk, error) {
			return ublk.Attach(s.device(), ublk.Config{Dir: dir, Logger: s.logger, Identity: s.volume.ResumeToken()})
		},
	}
	nbdFrontend = frontend{
		name: "nbd", probe: nbd.Probe, clear: nbd.Clear,
		attach: func(s *session, dir string) (disk, error) {
			return nbd.Attach(s.device(), nbd.Config{Name: s.Volume.Name, Dir: dir, Logger: s.logger})
		},
	}
	loopFrontend = frontend{
		name: "loop", probe: loop.Probe, clear: loop.Clear,
		attach: func(s *session, dir string) (disk, error) {
			config := loop.Config{Dir: dir, Logger: s.logger}
			if s.Swap {
				config.MaxRequestBytes = swapRequestBytes
			} else {
				processors.AddSpare()
			}
			return loop.Attach(s.device(), config)
		},
	}
	socketFrontend = frontend{
		name: "nbd-socket",
		attach: func(s *session, _ string) (disk, error) {
			return nbd.Listen(s.volume, s.NBDSocket, nbd.Config{Name: s.Volume.Name, Logger: s.logger})
		},
	}
	// frontends is in the order that "auto" tries them.
	frontends = []frontend{ublkFrontend, nbdFrontend, loopFrontend}
)

// FrontendNames lists what Options.Frontend takes.
func FrontendNames() []string {
	names := []string{autoFrontend}
	for _, f := range frontends {
		names = append(names, f.name)
	}
	return names
}

func (o *Options) automatic() bool { return o.Frontend == "" || o.Frontend == autoFrontend }

func (o *Options) allows(f frontend) bool { return o.automatic() || o.Frontend == f.name }

var errNBDSwap = errors.New("kernel NBD is not safe for swap, since it makes the kernel drop memx's frames when memory is short; use --frontend ublk or loop")

// usableFrontends returns those to try in turn, and why better ones are left out.
func (o *Options) usableFrontends() (usable []frontend, reasons []error) {
	if o.NBDSocket != "" {
		return []frontend{socketFrontend}, nil
	} else if o.VhostUser != "" {
		return []frontend{guestFrontend}, nil
	}
	for _, f := range slices.DeleteFunc(slices.Clone(frontends), func(f frontend) bool { return !o.allows(f) }) {
		err := errNBDSwap
		if !o.Swap || f.name != nbdFrontend.name {
			err = f.probe()
		}
		if err == nil {
			usable = append(usable, f)
		} else if len(usable) == 0 {
			reasons = append(reasons, err)
		}
	}
	if len(usable)+len(reasons) == 0 {
		reasons = []error{fmt.Errorf("there is no front end %q; choose from %s", o.Frontend, strings.Join(FrontendNames(), ", "))}
	}
	return usable, reasons
}

// ChooseFrontend returns the kind of device that an attach would try first, or "", and why no better one.
func ChooseFrontend(swap bool) (name string, passedOver []error) {
	usable, passedOver := (&Options{Swap: swap}).usableFrontends()
	if len(usable) > 0 {
		name = usable[0].name
	}
	return name, passedOver
}

func (s *session) openDisk(usable []frontend, passedOver []error) error {
	var failures []error
	for _, f := range usable {
		opened, err := f.attach(s, s.dir.Path(f.name))
		if err != nil {
			failures = append(failures, err)
			continue
		}
		s.disk, s.frontend, s.passedOver = opened, f.name, errors.Join(append(passedOver, failures...)...)
		return nil
	}
	return errors.Join(failures...)
}

func (s *session) logFrontend() {
	logger := s.logger.With("using", s.frontend)
	if s.passedOver != nil {
		logger = logger.With("because", strings.ReplaceAll(s.passedOver.Error(), "\n", "; "))
	}
	logger.Info("front end chosen")
}
