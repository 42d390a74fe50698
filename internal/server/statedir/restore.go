package statedir

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/hostmem"
	"github.com/memx/memx/internal/host/localdisk"
	"github.com/memx/memx/internal/server/serve"
	"github.com/memx/memx/internal/units"
)

const (
	// The host's memory is looked at after each guardStepBytes of a file, and must have
	// guardBytes available: a slab, and the one that is made ahead.
	guardStepBytes = 2 * units.MiB
	guardBytes     = 16 * units.MiB
)

var errHostFull = errors.New("the host has too little memory available")

// Restore gives an engine the files. One that cannot be served stays where it is, since the
// other servers may do without it. One that does not fit is an error: nothing is wrong with it.
func (d *Dir) Restore(engine *serve.Engine) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, id := range slices.Sorted(maps.Keys(d.files)) {
		// There are several only if the directories were changed between runs.
		newest := slices.MaxFunc(d.files[id], func(a, b entry) int { return a.modified().Compare(b.modified()) })
		engine.NoteUnreadFile(id)
		const stays = "the saved file %q stays as it is, but %w: %s"
		switch err := d.restore(engine, id, newest); {
		case errors.Is(err, serve.ErrNoRoom):
			return fmt.Errorf(stays, newest.path(), err, "raise --capacity, or with --capacity auto lower --reserve")
		case errors.Is(err, errHostFull):
			return fmt.Errorf(stays, newest.path(), err, "free some, or raise the cgroup's limit")
		case err != nil:
			d.config.Logger.Error("a saved file is not served", "file", newest.path(), "error", err)
		}
	}
	if err := d.restoreRemovals(engine); err != nil {
		d.config.Logger.Warn("cannot read which volumes were removed", "error", err)
	}
	if err := d.checkRoom(false, 1); err != nil {
		d.config.Logger.Warn("this server cannot save, so it will not stop unless its pages can move: give a --state-dir that it can write", "error", err)
	}
	return nil
}

func (e entry) modified() time.Time {
	info, err := os.Stat(e.path())
	if err != nil {
		return time.Now() // it may be the newest, so no other is served
	}
	return info.ModTime()
}

func (d *Dir) restore(engine *serve.Engine, id uint64, e entry) error {
	file, err := e.open(unix.O_RDONLY)
	if err != nil {
		return err
	}
	defer file.Close()
	reader, err := localdisk.NewReader(file)
	if err != nil {
		return fmt.Errorf("%w (%w)", errHostFull, err)
	}
	defer reader.Close()
	plain, err := decode(reader, d.owner(id))
	if err != nil {
		return err
	}
	ahead, err := localdisk.ReadAhead(plain)
	if err != nil {
		return fmt.Errorf("%w (%w)", errHostFull, err)
	}
	defer ahead.Close()
	guard := &memoryGuard{Reader: ahead}
	defer guard.meter.Close()
	return engine.Restore(id, guard)
}

// decode returns what the engine saved.
func decode(file io.Reader, o owner) (io.Reader, error) {
	buffered := bufio.NewReader(file)
	if start, _ := buffered.Peek(len(serve.SavedLogV1)); string(start) == serve.SavedLogV1 {
		return buffered, nil
	}
	return newDecrypter(buffered, o)
}

// memoryGuard ends a restore before the OOM killer does, which would give no reason.
type memoryGuard struct {
	io.Reader
	meter     hostmem.Meter
	readBytes int64 // since the last look
}

func (g *memoryGuard) Read(p []byte) (int, error) {
	if g.readBytes >= guardStepBytes {
		if host, err := g.meter.Read(); err == nil && host.AvailableBytes < guardBytes {
			return 0, errHostFull
		}
		g.readBytes = 0
	}
	count, err := g.Reader.Read(p)
	g.readBytes += int64(count)
	return count, err
}
