// Package statedir keeps the files in which a server saves its parts of volumes: their
// directory, their encryption, and the goroutine that writes and removes them.
package statedir

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/serve"
)

// Config says where a server's files are.
type Config struct {
	// StateDir and LogDir each have a directory for every server. Write-back logs go to
	// LogDir and the rest to StateDir. If one is empty, the other takes everything.
	StateDir, LogDir string
	Name             string
	Key              wire.Key
	Logger           *slog.Logger
	// Wake is called when an operation has ended.
	Wake func()
}

// path returns the directory that new files of a kind go to.
func (c *Config) path(isLog bool) string {
	if isLog {
		return filepath.Join(cmp.Or(c.LogDir, c.StateDir), c.Name)
	}
	return filepath.Join(cmp.Or(c.StateDir, c.LogDir), c.Name)
}

// paths returns the directories that may have files. The last is where the packaged
// settings of the first release had logs saved.
func (c *Config) paths() []string {
	paths := []string{c.path(false), c.path(true)}
	if c.StateDir != "" {
		paths = append(paths, filepath.Join(c.StateDir, "spill", c.Name))
	}
	return paths
}

// hasFiles reports whether anything is saved under the name.
func (c *Config) hasFiles() bool {
	for _, path := range c.paths() {
		entries, _ := os.ReadDir(path) // Open tells of a directory that cannot be read
		for _, each := range entries {
			if _, suffix := parseName(each.Name()); suffix == volumeSuffix || suffix == logSuffix {
				return true
			}
		}
	}
	return false
}

// Dir is a serve.StateDir.
type Dir struct {
	config  Config
	ops     chan serve.FileOp
	results chan error
	working sync.WaitGroup
	freeing sync.WaitGroup

	mu          sync.Mutex // held during an operation
	draft       *draft
	directories []directory
	files       map[uint64][]entry
}

// Open locks a server's directories and lists its files. It does without a state directory
// that it may not make, but not without one that it cannot read: a file in there would be
// outdated by this run, and then served by a later one.
func Open(config Config) (*Dir, error) {
	d := newDir(config)
	if err := d.open(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func newDir(config Config) *Dir {
	d := &Dir{
		config: config, files: map[uint64][]entry{},
		ops: make(chan serve.FileOp, serve.MaxFileOps), results: make(chan error, serve.MaxFileOps),
	}
	d.working.Go(d.work)
	return d
}

func (d *Dir) open() error {
	if d.config.LogDir != "" {
		if err := makeDirectory(d.config.path(true)); err != nil {
			return fmt.Errorf("the spill directory: %w; name one that this user can write", err)
		}
	}
	if err := makeDirectory(d.config.path(false)); err != nil && !isRefusal(err) {
		return fmt.Errorf("the state directory: %w; give a --state-dir that this user can write", err)
	}
	for _, path := range d.config.paths() {
		known := len(d.directories)
		dir, err := d.directoryAt(path)
		if err == nil && len(d.directories) > known {
			err = d.list(dir)
		}
		switch {
		case err == nil, errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ENOTDIR) && path != d.config.path(false):
		case errors.Is(err, unix.EWOULDBLOCK):
			return fmt.Errorf("another server named %q uses %q: give this one another --name", d.config.Name, filepath.Dir(path))
		case errors.Is(err, fs.ErrPermission) && path != d.config.path(false) && path != d.config.path(true):
			// The old place is root's, and a server of another user has never saved there.
		default:
			return fmt.Errorf("cannot look for saved volumes: %w; let this user read it, or give another --state-dir or --name", err)
		}
	}
	return nil
}

// isRefusal tells a place that cannot be written for now from a name that is wrong.
func isRefusal(err error) bool {
	return errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.EROFS) || errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT)
}

// directoryAt returns the directory that has a path now, and locks it if it is a new one.
func (d *Dir) directoryAt(path string) (directory, error) {
	info, err := os.Stat(path)
	if err != nil {
		return directory{}, err
	}
	if i := slices.IndexFunc(d.directories, func(dir directory) bool { return dir.is(info) }); i >= 0 {
		return d.directories[i], nil
	}
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return directory{}, err
	}
	dir := directory{file}
	if err := dir.lock(); err != nil {
		_ = file.Close()
		return directory{}, &fs.PathError{Op: "lock", Path: path, Err: err}
	}
	d.directories = append(d.directories, dir)
	return dir, nil
}

// target returns the directory for a new file. It looks again each time, since an operator
// may have made it, or mounted a larger disk there, to let a save succeed.
func (d *Dir) target(isLog bool) (directory, error) {
	path := d.config.path(isLog)
	if err := makeDirectory(path); err != nil {
		return directory{}, err
	}
	return d.directoryAt(path)
}

func (d *Dir) list(dir directory) error {
	names, err := dir.Readdirnames(0)
	for _, name := range names {
		switch id, suffix := parseName(name); suffix {
		case draftSuffix:
			_ = d.unlinkQuickly(entry{dir, name}) // a draft is never read
		case volumeSuffix, logSuffix:
			d.files[id] = append(d.files[id], entry{dir, name})
		}
	}
	return err
}

// CheckRoom returns an error if logs and other volumes of these sizes surely cannot be
// saved. That spares the writers a pause for a save that would fail.
func (d *Dir) CheckRoom(logBytes, otherBytes int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.freeing.Wait()
	if d.config.path(true) == d.config.path(false) {
		return d.checkRoom(false, logBytes+otherBytes)
	}
	return cmp.Or(d.checkRoom(true, logBytes), d.checkRoom(false, otherBytes))
}

func (d *Dir) checkRoom(isLog bool, bytes int64) error {
	if bytes == 0 {
		return nil
	}
	dir, err := d.target(isLog)
	if err != nil {
		return err
	}
	return dir.checkRoom(bytes)
}

// Missing returns the volumes whose files somebody else has removed or hidden.
func (d *Dir) Missing() (ids []uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for id, entries := range d.files {
		if !slices.ContainsFunc(entries, entry.findable) {
			ids = append(ids, id)
		}
	}
	return ids
}

// Close waits for the operations that were started. It may be called once.
func (d *Dir) Close() (err error) {
	close(d.ops)
	d.working.Wait()
	d.discard()
	d.freeing.Wait()
	for _, dir := range d.directories {
		err = errors.Join(err, dir.Close())
	}
	return err
}
