package overflow

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/protocol/wire"
)

// Capacity returns about how much data fits in the partition, or in the file and the free space of its filesystem.
func (l *Local) Capacity() (int64, error) {
	bytes, err := l.medium.maxBytes()
	if err != nil {
		return 0, fmt.Errorf("measure %s: %w", l.File, err)
	}
	return bytes / cellBytes * wire.PageBytes, nil
}

func (m localMedium) maxBytes() (int64, error) {
	if m.Partition {
		return m.Size()
	}
	var file unix.Stat_t
	if err := unix.Fstat(int(m.Fd()), &file); err != nil {
		return 0, err
	}
	var filesystem unix.Statfs_t
	if err := unix.Fstatfs(int(m.Fd()), &filesystem); err != nil {
		return 0, err
	}
	return file.Blocks*sectorBytes + int64(filesystem.Bavail)*filesystem.Bsize, nil
}
