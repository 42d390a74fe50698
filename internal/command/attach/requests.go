package attach

import (
	"context"
	"fmt"

	"github.com/memx/memx/client"
	"github.com/memx/memx/internal/units"
)

// Detach implements control.Handler. Once begun, it runs to its end.
func (s *session) Detach(ctx context.Context) error {
	refused := make(chan error, 1)
	select {
	case s.detachRequests <- refused:
		select {
		case err := <-refused:
			return fmt.Errorf("volume %s stays attached: %w", s.Volume.Name, err)
		case <-s.finished:
		}
	case <-ctx.Done():
	}
	select {
	case <-s.finished:
		return s.result
	default:
		return ctx.Err()
	}
}

// Resize implements control.Handler.
func (s *session) Resize(ctx context.Context, sizeBytes int64) (int64, error) {
	if err := s.volume.Resize(ctx, sizeBytes); err != nil {
		return 0, err
	}
	if err := s.disk.Resize(); err != nil {
		return 0, fmt.Errorf("the volume grew but its device did not: %w; detach and attach it again", err)
	}
	s.logger.Info("resized", "volume", s.Volume.Name, "size", units.FormatSize(s.volume.Size()))
	s.warnIfTooLarge(ctx)
	return s.volume.Size(), nil
}

// Scrub implements control.Handler.
func (s *session) Scrub(ctx context.Context, progress func(client.ScrubReport)) (client.ScrubReport, error) {
	return s.volume.Scrub(ctx, progress)
}
