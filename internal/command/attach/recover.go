package attach

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"syscall"

	"github.com/memx/memx/client"
	"github.com/memx/memx/client/block/ublk"
	"github.com/memx/memx/internal/command/rundir"
)

// recover takes over the ublk device of a killed attach, with its mount or swap
// and its waiting I/O. It reports false if there is none that could ever go on.
// If it fails, the device waits for another try.
func (s *session) recover(ctx context.Context) (recovered bool, err error) {
	dir := s.dir.Path(ublkFrontend.name)
	token, err := ublk.Waiting(dir)
	if token == "" {
		return false, err
	}
	if _, swapping := recordedSwap(s.dir); swapping && !s.Swap || s.NBDSocket != "" || s.VhostUser != "" || !s.allows(ublkFrontend) {
		return false, fmt.Errorf("the ublk device of a killed attach of %s waits; attach with the same flags to resume it, or run memx detach %s to fail its I/O",
			s.Volume.Name, s.Volume.Name)
	}
	config := s.Volume
	config.Resume, config.WriteBufferBytes = token, 0
	volume, err := client.Attach(ctx, s.Cluster, config)
	if errors.Is(err, client.ErrCannotResume) {
		s.logger.Warn("the device of a killed attach cannot go on", "reason", err)
		return false, nil
	} else if err != nil {
		return false, fmt.Errorf("%w; the device of the killed attach goes on waiting, until memx detach %s fails its I/O", err, s.Volume.Name)
	}
	s.volume = volume
	if s.Swap {
		// The swap runs as soon as the device does, and must not take this process's pages.
		err = s.lockMemory()
	} else {
		err = s.guardFilesystem(ctx, volume)
	}
	var device *ublk.Disk
	if err == nil {
		device, err = ublk.Recover(s.device(), ublk.Config{Dir: dir, Logger: s.logger, Identity: token})
	}
	if err != nil {
		s.volume = nil
		return false, errors.Join(err, volume.Abandon())
	}
	s.disk, s.frontend = device, ublkFrontend.name
	s.logger.Info("resumed the device of a killed attach", "device", device.Path())
	return true, nil
}

// adoptMount takes the recorded mount over if it still stands. If not, it makes the one asked for.
func (s *session) adoptMount(ctx context.Context) error {
	if mount, err := recordedMount(s.dir); err == nil && mount != nil && mount.Stands() {
		s.mount = mount
		return nil
	}
	if err := errors.Join(clearMount(s.dir), s.prepareMount()); err != nil {
		return err
	}
	return s.mountFilesystem(ctx)
}

// deadDevice fails all I/O. It stands in for a volume that cannot be resumed.
type deadDevice struct{}

func (deadDevice) Size() int64                        { return math.MaxInt64 &^ (1<<20 - 1) }
func (deadDevice) ReadAt([]byte, int64) (int, error)  { return 0, syscall.EIO }
func (deadDevice) WriteAt([]byte, int64) (int, error) { return 0, syscall.EIO }
func (deadDevice) Discard(_, _ int64) error           { return syscall.EIO }
func (deadDevice) Flush() error                       { return syscall.EIO }

// giveUpWaiting fails the I/O of a ublk device that waits for a successor, so that
// unmounting cannot hang on it. Swap must be turned off while the device still exists.
func giveUpWaiting(dir *rundir.Dir, logger *slog.Logger) error {
	state := dir.Path(ublkFrontend.name)
	token, err := ublk.Waiting(state)
	if token == "" {
		return err
	}
	if _, on := recordedSwap(dir); !on {
		_ = ublk.Clear(state) // it is tried again, once the mount is gone
		return nil
	}
	// No successor may resume after I/O has been failed, so the token is one that no volume has.
	device, err := ublk.Recover(deadDevice{}, ublk.Config{Dir: state, Logger: slog.New(slog.DiscardHandler), Identity: "given up"})
	if err != nil {
		return err
	}
	if err := clearSwap(dir, logger); err != nil {
		return err
	}
	return device.Abort()
}
