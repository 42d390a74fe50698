package server

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/localdisk"
	"github.com/memx/memx/internal/server/serve"
)

const savedSuffix, draftSuffix = ".log", ".draft"

// spillDir is a serve.SpillDir. Each server has a directory of its own name, and
// locks it: two that served the same saved log would each be taken for the other.
type spillDir struct {
	dir    *os.File
	result chan error
}

func openSpillDir(parent, name string) (*spillDir, error) {
	path := filepath.Join(parent, name)
	err := os.MkdirAll(path, 0o700)
	if err == nil {
		err = errors.Join(unix.Access(path, unix.W_OK), localdisk.SyncDirectory(parent), localdisk.SyncDirectory(filepath.Dir(parent)))
	}
	var dir *os.File
	if err == nil {
		dir, err = os.Open(path)
	}
	if err != nil {
		return nil, fmt.Errorf("the spill directory: %w; name one that this user can write", err)
	}
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		_ = dir.Close()
		return nil, fmt.Errorf("another server named %q uses %q (%w): give this one another --name", name, parent, err)
	}
	return &spillDir{dir: dir, result: make(chan error, 1)}, nil
}

func (d *spillDir) path(id uint64, suffix string) string {
	return filepath.Join(d.dir.Name(), fmt.Sprintf("%016x%s", id, suffix))
}

// restore leaves a file that it cannot read where it is. The other servers may do without it.
func (d *spillDir) restore(engine *serve.Engine, logger *slog.Logger) error {
	entries, err := os.ReadDir(d.dir.Name())
	if err != nil {
		return err
	}
	for _, entry := range entries {
		number, _, _ := strings.Cut(entry.Name(), ".")
		id, _ := strconv.ParseUint(number, 16, 64)
		switch path := filepath.Join(d.dir.Name(), entry.Name()); path {
		case d.path(id, draftSuffix):
			_ = os.Remove(path) // the next save replaces it anyway
		case d.path(id, savedSuffix):
			if err := restoreFile(engine, id, path); errors.Is(err, serve.ErrNoRoom) {
				return fmt.Errorf("the saved log %q: %w; raise --capacity", path, err)
			} else if err != nil {
				logger.Error("a saved write-back log is not served", "file", path, "error", err)
			}
		}
	}
	return nil
}

func restoreFile(engine *serve.Engine, id uint64, path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return engine.Restore(id, bufio.NewReader(file))
}

func (d *spillDir) Append(id uint64, offset int64, data []byte, last bool) {
	go func() { d.result <- d.append(id, offset, data, last) }()
}

func (d *spillDir) append(id uint64, offset int64, data []byte, last bool) error {
	flags := os.O_WRONLY
	if offset == 0 {
		flags |= os.O_CREATE | os.O_TRUNC
	}
	draft, err := os.OpenFile(d.path(id, draftSuffix), flags, 0o600)
	if err != nil {
		return err
	}
	if _, err = draft.WriteAt(data, offset); err == nil && last {
		err = draft.Sync()
	}
	if err = errors.Join(err, draft.Close()); err != nil || !last {
		return err
	}
	if err := os.Rename(draft.Name(), d.path(id, savedSuffix)); err != nil {
		return err
	}
	return d.dir.Sync()
}

func (d *spillDir) Remove(id uint64) {
	go func() {
		_ = os.Remove(d.path(id, draftSuffix)) // a draft is never read
		err := os.Remove(d.path(id, savedSuffix))
		if err == nil || errors.Is(err, fs.ErrNotExist) {
			err = d.dir.Sync()
		}
		d.result <- err
	}()
}

func (d *spillDir) Result() (done bool, err error) {
	select {
	case err := <-d.result:
		return true, err
	default:
		return false, nil
	}
}

// Close may be called on nil.
func (d *spillDir) Close() error {
	if d == nil {
		return nil
	}
	return d.dir.Close()
}
