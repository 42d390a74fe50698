// Package localdisk opens a file or partition of this host for one process alone.
package localdisk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// File is a regular file or a block device.
type File struct {
	*os.File
	Partition bool
	Created   bool
}

// Open opens or creates a file, and changes no byte of it. Its role, such as
// "overflow file", is for messages.
func Open(path, role string) (*File, error) {
	f, flags := &File{}, os.O_RDWR
	switch info, err := os.Stat(path); {
	case errors.Is(err, fs.ErrNotExist):
		flags, f.Created = flags|os.O_CREATE|os.O_EXCL, true
	case err != nil:
	case info.Mode().Type() == fs.ModeDevice:
		flags, f.Partition = flags|os.O_EXCL, true
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%q is neither a file nor a partition: name one as the %s", path, role)
	}
	var err error
	if f.File, err = os.OpenFile(path, flags, 0o600); errors.Is(err, unix.EBUSY) {
		return nil, fmt.Errorf("%q is mounted or in use: name a partition that nothing uses as the %s", path, role)
	} else if err != nil {
		return nil, fmt.Errorf("open the %s: %w; name a file in a directory that this user can write", role, err)
	}
	if err = unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		err = fmt.Errorf("%q is in use by another attach (%w): detach that, or name another %s", path, err, role)
	} else if f.Created {
		err = SyncDirectory(filepath.Dir(path))
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// SyncDirectory makes the names in a directory durable.
func SyncDirectory(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// Close gives the lock up first. A child process that is being started has a copy of
// the descriptor until its exec, and would keep the file locked for that long.
func (f *File) Close() error {
	_ = unix.Flock(int(f.Fd()), unix.LOCK_UN) // fails only if the file is closed
	return f.File.Close()
}

// TryDirect has I/O bypass the page cache, if the disk takes it in units of some bytes.
func (f *File) TryDirect(unitBytes int) bool {
	if !f.takesUnits(unitBytes) {
		return false
	}
	_, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, unix.O_DIRECT)
	return err == nil
}

func (f *File) takesUnits(unitBytes int) bool {
	if f.Partition {
		size, err := unix.IoctlGetInt(int(f.Fd()), unix.BLKSSZGET)
		return err == nil && size <= unitBytes
	}
	var status unix.Statx_t
	err := unix.Statx(int(f.Fd()), "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &status)
	return err == nil && status.Mask&unix.STATX_DIOALIGN != 0 && status.Dio_offset_align != 0 && int(status.Dio_offset_align) <= unitBytes
}

// Size returns the length in bytes.
func (f *File) Size() (int64, error) { return f.Seek(0, io.SeekEnd) }

// ReadAt does not try again after a short read, which direct I/O would refuse.
func (f *File) ReadAt(p []byte, offset int64) (int, error) {
	for {
		switch n, err := unix.Pread(int(f.Fd()), p, offset); {
		case errors.Is(err, unix.EINTR):
		case err == nil && n < len(p):
			return n, io.EOF
		default:
			return max(n, 0), err
		}
	}
}

func (f *File) Sync() error { return unix.Fdatasync(int(f.Fd())) }

// Punch frees a range, which then reads as zeros. Not every disk can.
func (f *File) Punch(offset, length int64) error {
	return unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
}
