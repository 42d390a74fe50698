// Package attach keeps a volume attached to this host: its device, its mount
// and its control socket, from start to clean or forced end.
package attach

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/client"
	"github.com/memx/memx/client/block/vhostuser"
	"github.com/memx/memx/internal/command/attach/guard"
	"github.com/memx/memx/internal/command/control"
	"github.com/memx/memx/internal/command/metrics"
	"github.com/memx/memx/internal/command/rundir"
	"github.com/memx/memx/internal/host/ext4"
	"github.com/memx/memx/internal/host/harden"
	"github.com/memx/memx/internal/host/swap"
	"github.com/memx/memx/internal/units"
)

// Options says what to attach and how to present it.
type Options struct {
	// Cluster must have a Logger.
	Cluster client.Cluster
	// Volume must have a valid name.
	Volume client.Config

	RunDir   string
	Frontend string
	// MountDir, if set, gets the volume's filesystem.
	MountDir string
	// NBDSocket, if set, serves the volume there in place of a device.
	NBDSocket string
	// VhostUser, if set, serves the volume there to a guest in place of a device.
	VhostUser string
	// Standby attaches it only once a guest runs on that socket.
	Standby bool
	// Swap turns the device into swap. The process must have called harden.Start.
	Swap bool
	// KeepBuffer keeps the write buffer with ublk, whose device then cannot outlive a crash.
	KeepBuffer bool
	// Ephemeral deletes the volume at the end.
	Ephemeral bool

	// Signals ask for the end, and then insist on it.
	Signals <-chan os.Signal
	// Persistent goes on trying after a signal that is refused, for a service manager, which sends only one.
	Persistent bool
	// Ready gets the device's path once I/O works.
	Ready func(device string)
	// Metrics may be nil.
	Metrics *metrics.Endpoint

	budget *vhostuser.Budget // shared by the volumes of one process
}

type session struct {
	Options
	logger *slog.Logger

	dir        *rundir.Dir
	volume     volume
	frontend   string
	passedOver error // why no better front end was taken
	disk       disk
	mount      *ext4.Mount   // nil without MountDir
	guard      *guard.Device // nil without MountDir, or with a backing file

	valve     *harden.Valve // nil unless a loop device is swap
	recovered bool
	// lostWrites is the first failure to write out the kernel's cache.
	lostWrites error

	detachRequests chan chan<- error
	finished       chan struct{}
	result         error // set before finished closes
}

// Run attaches the volume, serves it until it is told to stop or is fenced, and
// takes everything down. Only the start heeds ctx. The cluster's sockets are
// opened in the network namespace of the calling thread.
func Run(ctx context.Context, options Options) error {
	if err := options.check(); err != nil {
		return err
	}
	options.Volume.AvoidOwnHost = options.Swap
	dir, err := rundir.Claim(options.RunDir, options.Volume.Name)
	if errors.Is(err, rundir.ErrHeld) {
		return fmt.Errorf("%w; run memx detach %s first", err, options.Volume.Name)
	}
	if err != nil {
		return err
	}
	s := &session{
		Options:        options,
		logger:         options.Cluster.Logger,
		dir:            dir,
		detachRequests: make(chan chan<- error),
		finished:       make(chan struct{}),
	}
	stopControl, err := s.start(ctx)
	if err != nil {
		s.undoStart()
		return errors.Join(err, s.releaseDir())
	}
	defer stopControl()
	s.watchFilesystem()
	s.warnIfTooLarge(ctx)
	s.announce()
	s.result = errors.Join(s.serve(), s.releaseDir())
	close(s.finished)
	return s.result
}

func (o *Options) check() error {
	switch err := o.checkGuest(); {
	case err != nil || o.VhostUser != "":
		return err
	case o.NBDSocket != "" && (o.Swap || o.MountDir != "" || !o.automatic()):
		return errors.New("--nbd-socket makes no device on this host; drop it, or --frontend, --mount and --swap")
	case o.NBDSocket != "":
		return nil
	case o.Swap && o.MountDir != "":
		return errors.New("a volume is either swap or a filesystem; drop --swap or --mount")
	case o.Swap && o.Volume.SizeBytes != 0:
		return errors.Join(swap.CheckSize(o.Volume.SizeBytes), checkPrivileges())
	}
	return checkPrivileges()
}

// checkPrivileges spares creating a volume that could get no device.
func checkPrivileges() error {
	if !harden.Capable(unix.CAP_SYS_ADMIN) {
		return errors.New("making a block device needs CAP_SYS_ADMIN; run as root")
	}
	return nil
}

func (s *session) start(ctx context.Context) (stopControl func(), err error) {
	if s.recovered, err = s.recover(ctx); s.recovered {
		err = s.adoptMount(ctx)
	} else if err == nil {
		err = s.startAfresh(ctx)
	}
	if err != nil {
		return nil, err
	}
	listener, err := s.dir.Listen()
	if err != nil {
		return nil, err
	}
	if err := s.startSwap(); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return control.Serve(listener, s), nil
}

func (s *session) startAfresh(ctx context.Context) (err error) {
	if err := clearLeftovers(s.dir, s.logger); err != nil {
		return fmt.Errorf("clear what a killed attach left: %w", err)
	}
	usable, passedOver := s.usableFrontends()
	if len(usable) == 0 {
		return errors.Join(passedOver...)
	}
	if usable[0].name == ublkFrontend.name && s.Volume.Backing.Path == "" && s.Volume.WriteBufferBytes > 0 {
		if s.KeepBuffer && s.Swap {
			return errors.New("with a write buffer, a crash would leave swap on a ublk device that is gone; drop --write-buffer")
		} else if s.KeepBuffer {
			s.logger.Warn("with a write buffer, the device does not outlive a crash of this process")
		} else {
			s.Volume.WriteBufferBytes = 0
		}
	}
	if err := s.prepareMount(); err != nil {
		return err
	}
	if err := s.openVolume(ctx); err != nil {
		return err
	}
	if err := s.formatSwap(); err != nil {
		return err
	}
	if err := s.openDisk(usable, passedOver); err != nil {
		return err
	}
	return s.mountFilesystem(ctx)
}

func (s *session) openVolume(ctx context.Context) error {
	if s.VhostUser != "" {
		s.Volume.WriteBufferBytes = 0
		opened, err := openMovable(ctx, &s.Options)
		if err == nil {
			s.volume = opened
		}
		return err
	}
	opened, err := client.Attach(ctx, s.Cluster, s.Volume)
	if err != nil {
		return err
	}
	s.volume = opened
	return s.guardFilesystem(ctx, opened)
}

func (s *session) prepareMount() (err error) {
	if s.MountDir == "" {
		return nil
	}
	if s.mount, err = ext4.Prepare(s.MountDir); err != nil {
		return err
	}
	if strings.HasPrefix(s.dir.Path("")+"/", s.mount.Dir+"/") {
		return fmt.Errorf("a mount on %q would hide the run directory; give --mount or --run-dir another place", s.MountDir)
	}
	return nil
}

func (s *session) mountFilesystem(ctx context.Context) error {
	if s.mount == nil {
		return nil
	}
	// Nothing else ends I/O that waits for servers.
	defer context.AfterFunc(ctx, func() { _ = s.disk.Abort() })()

	if s.volume.Created() {
		size := ext4.Size{DeviceBytes: s.volume.Size(), RoomBytes: s.capacity(ctx)}
		if err := ext4.FormatThin(ctx, s.disk.Path(), size); err != nil {
			return err
		}
		if err := s.protectFilesystem(ctx); err != nil {
			return err
		}
	}
	if err := s.mount.SetDevice(s.disk.Path()); err != nil {
		return err
	}
	if err := recordMount(s.dir, s.mount); err != nil {
		return fmt.Errorf("record the mount: %w", err)
	}
	err := s.mount.Mount()
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if errors.Is(err, ext4.ErrNoFilesystem) {
		return fmt.Errorf("volume %s has %w that this kernel mounts, and memx never formats an existing volume; "+
			"attach it without --mount, then inspect or format the device", s.Volume.Name, err)
	}
	return err
}

// undoStart deletes a volume only if this start created it. A device that it
// recovered goes back to waiting when the process ends.
func (s *session) undoStart() {
	if s.recovered {
		s.mount = nil
		return
	}
	if s.mount != nil {
		s.warnIf(s.mount.Detach(), "cannot unmount")
	}
	if s.disk != nil {
		s.warnIf(s.disk.Abort(), "cannot remove the device")
	}
	if s.volume != nil {
		s.Ephemeral = s.volume.Created()
		s.warnIf(s.releaseVolumeOrAbandon(), "the volume was not released cleanly; see memx status")
	}
}

func (s *session) announce() {
	s.logFrontend()
	logger := s.logger
	if s.mount != nil {
		logger = logger.With("mount", s.mount.Dir)
	}
	state := "attached"
	if s.Standby {
		state = "standing by"
	}
	logger.Info(state, "volume", s.Volume.Name, "device", s.disk.Path(), "size", units.FormatSize(s.volume.Size()),
		"redundancy", s.volume.Redundancy().String(), "created", s.volume.Created())
	s.Metrics.AddVolume(s.Volume.Name, s.volume.Stats)
	s.Ready(s.disk.Path())
}

func (s *session) releaseDir() error {
	var err error
	if s.mount != nil {
		err = clearMount(s.dir)
	}
	if s.valve != nil {
		err = errors.Join(err, s.valve.Close())
	}
	if _, on := recordedSwap(s.dir); s.Swap && !on {
		err = errors.Join(err, clearSwap(s.dir, s.logger))
	}
	return errors.Join(err, s.dir.Release())
}

func (s *session) warnIf(err error, message string) {
	if err != nil {
		s.logger.Warn(message, "error", err)
	}
}
