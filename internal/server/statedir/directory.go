package statedir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/localdisk"
	"github.com/memx/memx/internal/units"
)

// A file's name is its volume's ID and one of these.
const (
	volumeSuffix = ".volume"
	logSuffix    = ".log"
	draftSuffix  = ".draft"
	asideSuffix  = ".outdated"
)

func fileName(id uint64, suffix string) string { return fmt.Sprintf("%016x%s", id, suffix) }

// parseName returns no suffix for a name that fileName does not make.
func parseName(name string) (id uint64, suffix string) {
	number, _, _ := strings.Cut(name, ".")
	id, _ = strconv.ParseUint(number, 16, 64)
	suffix = filepath.Ext(name)
	if name != fileName(id, suffix) {
		return 0, ""
	}
	return id, suffix
}

// directory is open and locked: two servers that served the same file would each be taken
// for the other. Its files are reached through the handle, so that one which a rename or a
// mount has hidden is not taken for removed.
type directory struct{ *os.File }

// makeDirectory lets anybody look into the parent, so that a server of another user can
// tell that it has no files there.
func makeDirectory(path string) error {
	parent := filepath.Dir(path)
	if err := os.MkdirAll(parent, 0o755); err != nil { //nolint:gosec // see above
		return err
	}
	if err := os.Mkdir(path, 0o700); errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	_ = localdisk.SyncDirectory(filepath.Dir(parent)) // if it cannot be read, the parent is not new
	return localdisk.SyncDirectory(parent)
}

func (d directory) fd() int { return int(d.Fd()) }

func (d directory) lock() error { return unix.Flock(d.fd(), unix.LOCK_EX|unix.LOCK_NB) }

// Close gives the lock up first, since a child that is being started has a copy of the descriptor.
func (d directory) Close() error { return (&localdisk.File{File: d.File}).Close() }

func (d directory) is(info fs.FileInfo) bool {
	own, err := d.Stat()
	return err == nil && os.SameFile(own, info)
}

// checkRoom returns an error if some bytes surely cannot be written.
func (d directory) checkRoom(bytes int64) error {
	if err := unix.Faccessat(d.fd(), ".", unix.W_OK, unix.AT_EACCESS); err != nil {
		return fmt.Errorf("%q cannot be written: %w", d.Name(), err)
	}
	var status unix.Statfs_t
	known := unix.Fstatfs(d.fd(), &status) == nil && status.Blocks > 0
	if free := int64(status.Bfree) * status.Frsize; known && free < bytes {
		return fmt.Errorf("%q has %s free, and %s is needed: %w", d.Name(), units.FormatSize(free), units.FormatSize(bytes), unix.ENOSPC)
	}
	return nil
}

// entry is a file in a directory.
type entry struct {
	dir  directory
	name string
}

func (e entry) path() string { return filepath.Join(e.dir.Name(), e.name) }

func (e entry) failure(op string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: e.path(), Err: err}
}

// open does not wait for the writer of a pipe that has the name.
func (e entry) open(flags int) (*os.File, error) {
	fd, err := unix.Openat(e.dir.fd(), e.name, flags|unix.O_CLOEXEC|unix.O_NONBLOCK, 0o600)
	if err != nil {
		return nil, e.failure("open", err)
	}
	return os.NewFile(uintptr(fd), e.path()), nil
}

func (e entry) rename(to entry) error {
	return e.failure("rename", unix.Renameat(e.dir.fd(), e.name, to.dir.fd(), to.name))
}

func (e entry) unlink() error { return e.failure("remove", unix.Unlinkat(e.dir.fd(), e.name, 0)) }

// findable reports whether the next start would find the file.
func (e entry) findable() bool {
	dir, err := os.Stat(e.dir.Name())
	if err != nil || !e.dir.is(dir) {
		return false
	}
	_, err = os.Stat(e.path())
	return err == nil
}
