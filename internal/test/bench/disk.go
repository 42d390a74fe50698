package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/command/load"
)

const diskBlockBytes = 1 << 20

// diskTimes is how long a disk takes to write and sync a file, and to read it with nothing cached.
type diskTimes struct{ write, read time.Duration }

// measureDisk makes a file with plain system calls, and removes it again.
func measureDisk(ctx context.Context, path string, sizeBytes int64) (times diskTimes, err error) {
	var filesystem unix.Statfs_t
	if err := unix.Statfs(filepath.Dir(path), &filesystem); err != nil {
		return times, err
	}
	if filesystem.Type == unix.TMPFS_MAGIC {
		return times, fmt.Errorf("%s is in memory; name a directory on a disk with -disk", filepath.Dir(path))
	}
	file, err := os.Create(path)
	if err != nil {
		return times, err
	}
	defer func() { err = errors.Join(err, file.Close(), os.Remove(path)) }()
	block := make([]byte, diskBlockBytes)
	_, _ = rand.NewChaCha8([32]byte{}).Read(block) // it cannot fail

	began := time.Now()
	for written := int64(0); written < sizeBytes; written += diskBlockBytes {
		load.Distinguish(block)
		if _, err := file.Write(block); err != nil || ctx.Err() != nil {
			return times, errors.Join(err, ctx.Err())
		}
	}
	if err := file.Sync(); err != nil {
		return times, err
	}
	times.write = time.Since(began)

	if err := dropFromCache(path); err != nil {
		return times, err
	}
	began = time.Now()
	for offset := int64(0); offset < sizeBytes; offset += diskBlockBytes {
		if _, err := file.ReadAt(block, offset); err != nil {
			return times, err
		}
	}
	times.read = time.Since(began)
	return times, nil
}

// dropFromCache has the kernel forget a file, or every file in a directory.
func dropFromCache(root string) error {
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		file, err := os.Open(path) //nolint:gosec // the directory is the benchmark's own
		if err != nil {
			return err
		}
		return errors.Join(file.Sync(), unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED), file.Close())
	})
}
