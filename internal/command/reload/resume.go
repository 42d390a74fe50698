package reload

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"time"

	"github.com/memx/memx/internal/host/inherit"
	"github.com/memx/memx/internal/host/reexec"
	"github.com/memx/memx/internal/server/handover"
)

// inheritance is what a program that was started by a reload has until its takeover is final.
type inheritance struct {
	*parcel
	parcelFile, earlierProgram int
	// failure is why the new binary gave the server back to this one, if it did.
	failure string
}

// IsResuming reports whether a reload started this program.
func IsResuming() bool { return os.Getenv(parcelVariable) != "" }

// Resume calls serve with what was inherited. If serve fails or panics before it has
// called Commit, Resume goes back to the earlier binary, and returns only if it cannot.
func Resume(serve func(*Reloader) error) (err error) {
	in := &inheritance{failure: os.Getenv(failureVariable)}
	if _, err := fmt.Sscanf(os.Getenv(parcelVariable), "%d,%d", &in.parcelFile, &in.earlierProgram); err != nil {
		return fmt.Errorf("%s is for a reload to set; unset it", parcelVariable)
	}
	r := newReloader()
	r.inherited = in
	defer func() {
		if r.inherited == nil {
			return
		}
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
		err = in.goBack(err)
	}()
	if err := r.unpack(); err != nil {
		return err
	}
	return serve(r)
}

func (r *Reloader) unpack() error {
	in := r.inherited
	file, err := inherit.CopyFile(in.parcelFile, "the handover")
	if err != nil {
		return err
	}
	defer file.Close()
	encoded, err := io.ReadAll(io.NewSectionReader(file, 0, maxParcelBytes))
	if err != nil {
		return err
	}
	if in.parcel, err = decode[parcel](encoded); err != nil {
		return err
	}
	reexec.SetName(in.ProcessName)
	r.path, r.Settings = in.Path, in.Settings
	r.Control = handover.Control{Inherited: &in.Server, Descriptors: &in.Descriptors}
	if in.failure != "" {
		return nil
	}
	consent, err := decode[answer](in.Answer)
	if err == nil {
		r.Settings = consent.Settings
	}
	return err
}

func (in *inheritance) goBack(cause error) error {
	if in.failure != "" {
		return fmt.Errorf("the new binary could not take the server over (%s), and nor could the old one: %w", in.failure, cause)
	}
	reason := fmt.Sprintf("%s=%.500s", failureVariable, strings.ReplaceAll(fmt.Sprint(cause), "\x00", ""))
	err := reexec.Exec(in.earlierProgram, append(os.Environ(), reason), reloadSignal)
	return errors.Join(cause, fmt.Errorf("go back to the earlier binary: %w", err))
}

// InheritedMetrics returns the descriptor of a listener at Settings.Metrics, if there is one. The caller copies it.
func (r *Reloader) InheritedMetrics() (descriptor int, ok bool) {
	if in := r.inherited; in != nil && in.Settings.Metrics != "" && in.Settings.Metrics == r.Settings.Metrics {
		return in.Metrics, true
	}
	return 0, false
}

// Commit makes a takeover final, before the server answers its first frame. It reports whether there was one.
func (r *Reloader) Commit() (resumed bool) {
	in := r.inherited
	if in == nil {
		return false
	}
	r.inherited, r.Control.Inherited, r.Control.Descriptors = nil, nil, nil
	in.Descriptors.Settle()
	r.helpersGone = in.Helpers.Dismiss()
	_, _ = os.Unsetenv(parcelVariable), os.Unsetenv(failureVariable)
	signal.Notify(r.requests, reloadSignal) // it has been blocked since the exec
	if in.Again {
		select {
		case r.requests <- reloadSignal:
		default:
		}
	}
	paused := (handover.SystemClock() - in.Server.PausedAt).Round(100 * time.Microsecond)
	if in.failure != "" {
		r.Logger.Error(failed, "binary", r.path, "error", in.failure, "paused", paused)
	} else {
		r.Logger.Info("reloaded", "binary", r.path, "paused", paused)
	}
	return true
}
