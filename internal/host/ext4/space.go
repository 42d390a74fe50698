package ext4

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/child"
)

const (
	// The kernel keeps this share of the blocks, up to maxUsualReserve, for its own needs.
	usualReserveShare = 50
	maxUsualReserve   = 4096
)

func (m *Mount) setting(name string) string {
	return filepath.Join("/sys/fs/ext4", filepath.Base(m.Device), name)
}

// stat fails if the filesystem is no longer the one at Dir.
func (m *Mount) stat() (stat unix.Statfs_t, err error) {
	var root unix.Stat_t
	if err := unix.Stat(m.Dir, &root); err != nil {
		return stat, err
	}
	if root.Dev != m.DeviceNumber {
		return stat, fmt.Errorf("%q is no longer mounted", m.Dir)
	}
	err = unix.Statfs(m.Dir, &stat)
	return stat, err
}

// FreeBlocks returns how many blocks no file has, with those that are withheld.
func (m *Mount) FreeBlocks() (uint64, error) {
	stat, err := m.stat()
	return stat.Bfree, err
}

// Withhold has the filesystem answer ENOSPC to whatever would leave fewer blocks free. It
// reserves them for the kernel's own needs, so deleting, overwriting and the write-back
// of what has been accepted still work. The setting ends with the mount.
func (m *Mount) Withhold(blocks uint64) error {
	stat, err := m.stat()
	if err != nil {
		return err
	}
	reserved := max(blocks, min(stat.Blocks/usualReserveShare, maxUsualReserve))
	return os.WriteFile(m.setting("reserved_clusters"), strconv.AppendUint(nil, reserved, 10), 0)
}

// Release undoes Withhold.
func (m *Mount) Release() error { return m.Withhold(0) }

// Trim discards the free blocks in some ranges. The discard option is not enough: ext4
// drops the discards that are due when it is unmounted, or while a write is short of blocks.
func (m *Mount) Trim(ranges []child.Range) error {
	if _, err := m.stat(); err != nil {
		return err
	}
	// This has the kernel look again at block groups that it has trimmed before.
	_ = os.WriteFile(m.setting("last_trim_minblks"), []byte("32768"), 0)
	if err := child.Trim(m.Dir, ranges); err != nil {
		return fmt.Errorf("trim %q: %w", m.Dir, err)
	}
	return nil
}
