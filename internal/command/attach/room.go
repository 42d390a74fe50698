package attach

import (
	"cmp"
	"context"
	"errors"
	"math"
	"time"

	"github.com/memx/memx/client"
	"github.com/memx/memx/client/block"
	"github.com/memx/memx/internal/command/attach/guard"
	"github.com/memx/memx/internal/host/ext4"
	"github.com/memx/memx/internal/units"
)

// defaultIOTimeout is that of client.Config.
const defaultIOTimeout = 2 * time.Minute

// capacity returns how much the volume can hold, or the most that there is if it cannot tell.
func (s *session) capacity(ctx context.Context) int64 {
	here, _ := s.volume.(*client.Volume)
	if guests, ok := s.volume.(*movable); ok {
		here = guests.held.Load()
	}
	if here == nil {
		return math.MaxInt64
	}
	bytes, err := here.Capacity(ctx)
	if err != nil {
		return math.MaxInt64
	}
	return bytes
}

// warnIfTooLarge comes after a start has succeeded, so that a refusal stays one line.
func (s *session) warnIfTooLarge(ctx context.Context) {
	sizeBytes, roomBytes := s.volume.Size(), s.capacity(ctx)
	if sizeBytes <= roomBytes {
		return
	}
	remedy := "add servers, raise their --capacity or --quota, or attach with --overflow"
	if s.Volume.Overflow != "" {
		remedy = "add servers, raise their --capacity or --quota, or give --overflow a larger disk"
	}
	s.logger.Warn("the volume is larger than the room for it, so writes fail once the cluster is full; "+remedy,
		"volume", s.Volume.Name, "size", units.FormatSize(sizeBytes), "room", units.FormatSize(roomBytes),
		"redundancy", s.volume.Redundancy().String())
}

// device returns what the front end serves.
func (s *session) device() block.Device {
	if s.guard != nil {
		return s.guard
	}
	return s.volume
}

// guardFilesystem comes before the front end starts. A backing file takes all that the servers do not.
func (s *session) guardFilesystem(ctx context.Context, volume *client.Volume) error {
	if s.MountDir == "" || s.Volume.Backing.Path != "" {
		return nil
	}
	s.guard = guard.New(volume, cmp.Or(s.Volume.IOTimeout, defaultIOTimeout), s.logger.With("volume", s.Volume.Name))
	return s.protectFilesystem(ctx)
}

// protectFilesystem leaves a volume alone that has no journal, or no filesystem yet.
func (s *session) protectFilesystem(ctx context.Context) error {
	if s.guard == nil {
		return nil
	}
	select {
	case err := <-inBackground(s.guard.Protect):
		if errors.Is(err, ext4.ErrNoJournal) {
			return nil
		}
		return err
	case <-ctx.Done(): // its reads wait for servers, and end with the volume
		return ctx.Err()
	}
}

func (s *session) watchFilesystem() {
	if s.guard != nil && s.mount != nil {
		s.guard.Watch(s.mount)
	}
}

// syncAndUnmount leaves the filesystem working if it fails.
func (s *session) syncAndUnmount() error {
	var syncErr error
	if !s.Ephemeral {
		syncErr = s.mount.Sync()
	}
	if s.guard != nil {
		s.guard.Unwatch()
	}
	err := s.mount.Unmount()
	if err != nil {
		s.watchFilesystem()
	}
	if s.guard == nil || !s.guard.OnlyDeletedDataFailed() {
		s.lostWrites = cmp.Or(s.lostWrites, syncErr)
	}
	return err
}
