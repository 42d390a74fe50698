package attach

import (
	"cmp"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/memx/memx/client"
	"github.com/memx/memx/client/block"
	"github.com/memx/memx/internal/client/steward"
)

const (
	// sudo, timeout and make can each deliver one Ctrl-C twice.
	echoWindow = 500 * time.Millisecond
	// slowStop is how long a stop runs before the user hears that it waits.
	slowStop = 2 * time.Second
	// forceGrace bounds each step of a forced stop. It outlasts a front end's
	// wait for udev.
	forceGrace = 3 * time.Second
	// stopRetry is how often a stop that must happen is tried again.
	stopRetry = time.Second
)

var errTimeout = errors.New("the servers have not taken the last writes")

// refusal is a failure to stop that lost nothing and leaves the volume attached.
type refusal struct{ error }

func (r refusal) Unwrap() error { return r.error }

func isRefusal(err error) bool {
	_, refused := errors.AsType[refusal](err)
	return refused
}

// serve waits for reasons to stop until one of them succeeds.
func (s *session) serve() error {
	var retry <-chan time.Time
	fenced := s.volume.Done()
	nextSignalForces := false
	for {
		var refused func(error)
		select {
		case signal := <-s.Signals:
			if nextSignalForces && signal != syscall.SIGHUP {
				return s.force(inBackground(s.takeDown))
			}
			s.logger.Info("detaching", "volume", s.Volume.Name, "signal", signal.String())
			if s.Persistent {
				retry = time.Tick(stopRetry)
			}
			refused = func(err error) {
				if nextSignalForces = s.mayForce(); nextSignalForces {
					s.logger.Error("cannot detach, so still serving; a further signal forces it", "reason", err)
				} else {
					s.logger.Error("cannot detach, so still serving", "reason", err)
				}
			}
		case reply := <-s.detachRequests:
			s.logger.Info("detaching on request", "volume", s.Volume.Name)
			refused = func(err error) {
				s.logger.Warn("cannot detach, so still serving", "reason", err)
				reply <- err
			}
		case <-fenced:
			s.logger.Error("fenced: all I/O fails from now on", "volume", s.Volume.Name, "reason", s.volume.Err())
			fenced, retry, nextSignalForces = nil, time.Tick(stopRetry), true
			refused = func(err error) {
				s.logger.Error("waiting until the device is free; a signal forces the exit", "reason", err)
			}
		case <-retry:
			refused = func(error) {}
		}
		err := s.stop()
		if !isRefusal(err) {
			return err
		}
		refused(err)
	}
}

// mayForce is false for swap, where cutting the device off would crash any program.
func (s *session) mayForce() bool { return !s.Swap || s.volume.Err() != nil }

// stop is takeDown that a signal can turn into force.
func (s *session) stop() error {
	began, attempt, slow := time.Now(), inBackground(s.takeDown), time.After(slowStop)
	for {
		select {
		case err := <-attempt:
			return err
		case <-slow:
			if !s.mayForce() {
				s.logger.Info("still bringing swapped pages back")
			} else if s.volume.Err() == nil {
				s.logger.Warn("still detaching; a further signal forces it and may lose the last writes")
			}
		case signal := <-s.Signals:
			if s.volume.Err() != nil || s.mayForce() && signal != syscall.SIGHUP && time.Since(began) > echoWindow {
				return s.force(attempt)
			}
		}
	}
}

// takeDown unmounts, removes the device and releases the volume. After a
// refusal it can run again.
func (s *session) takeDown() error {
	// Flushing first keeps the mount in place while the servers are away.
	if !s.Ephemeral {
		if err := s.device().Flush(); err != nil && s.volume.Err() == nil {
			return refusal{fmt.Errorf("unflushed writes: %w; bring servers back or free room on them", err)}
		}
	}
	if s.mount != nil {
		if err := s.syncAndUnmount(); err != nil {
			return refusal{err}
		}
	}
	if s.Swap {
		if err := s.stopSwap(); err != nil {
			return refusal{err}
		}
	}
	err := s.disk.Close()
	if errors.Is(err, block.ErrBusy) {
		return refusal{err}
	}
	s.lostWrites = cmp.Or(s.lostWrites, err)

	switch err := s.releaseVolume(); {
	case errors.Is(err, client.ErrUnflushed):
		return refusal{err}
	case err == nil && s.lostWrites != nil && !s.Ephemeral:
		return fmt.Errorf("detached, but some writes failed (%w); check the volume's contents", s.lostWrites)
	default:
		return err
	}
}

func (s *session) releaseVolume() error {
	if err := s.volume.Err(); s.Ephemeral && steward.IsMapLost(err) {
		s.warnIf(s.volume.Delete(), "cannot remove what is left of the volume")
		return err
	} else if err != nil {
		_ = s.volume.Abandon() // it is someone else's now: neither flush nor delete
		return err
	}
	if s.Ephemeral {
		return s.volume.Delete()
	}
	return s.volume.Close()
}

func (s *session) releaseVolumeOrAbandon() error {
	err := await(inBackground(s.releaseVolume))
	if err != nil {
		_ = await(inBackground(s.volume.Abandon))
	}
	return err
}

// force gives a takeDown in progress a last chance, then cuts the device off.
func (s *session) force(attempt <-chan error) error {
	reason := await(attempt)
	if !isRefusal(reason) && !errors.Is(reason, errTimeout) {
		return reason
	}
	s.warnIf(await(inBackground(s.disk.Abort)), "cannot remove the device")
	if s.mount != nil {
		s.warnIf(await(inBackground(s.mount.Detach)), "cannot unmount")
	}
	// Neither cause is wrapped: this is no refusal.
	if err := s.releaseVolumeOrAbandon(); err != nil {
		return fmt.Errorf("detached by force, and unflushed writes are lost: %s", err.Error())
	}
	return fmt.Errorf("detached by force, and writes that were not synced are lost: %s", reason.Error())
}

func inBackground(work func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- work() }()
	return result
}

func await(result <-chan error) error {
	select {
	case err := <-result:
		return err
	case <-time.After(forceGrace):
		return errTimeout
	}
}
