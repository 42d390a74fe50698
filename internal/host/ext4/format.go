// Package ext4 makes, mounts and unmounts the filesystem on a volume.
package ext4

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
)

const (
	program = "mkfs.ext4"

	// On a device that is short of room, the journal gets this share of the room, within
	// these bounds. Below minShortDeviceBytes, mkfs.ext4 picks the smallest by itself.
	journalShare        = 128
	minJournalMiB       = 4
	maxJournalMiB       = 1024
	minShortDeviceBytes = 128 << 20
	// flexGroups keeps the tables of 512 GiB together. With the usual 2 GiB, each new
	// top-level directory of a large filesystem starts several page groups of its own.
	flexGroups = 4096
)

// Size is how large a device is, and how much can really be written to it.
type Size struct{ DeviceBytes, RoomBytes int64 }

// layout returns the options for a device that is larger than its room. The room that
// metadata may still need when the data has filled the rest grows with the journal.
func (s Size) layout() []string {
	if s.RoomBytes >= s.DeviceBytes || s.DeviceBytes < minShortDeviceBytes {
		return nil
	}
	journalMiB := min(max(s.RoomBytes/journalShare>>20, minJournalMiB), maxJournalMiB)
	return []string{"-J", fmt.Sprint("size=", journalMiB), "-G", fmt.Sprint(flexGroups)}
}

// Format makes a filesystem on a device that reads as zeros throughout. When
// ctx ends, a mkfs.ext4 that waits for the device returns only once its I/O does.
func Format(ctx context.Context, device string) error { return FormatThin(ctx, device, Size{}) }

// FormatThin is Format for a device that may be larger than its room.
func FormatThin(ctx context.Context, device string, size Size) error {
	path, err := findProgram()
	if err != nil {
		return err
	}
	// Knowing about the zeros spares writing the inode tables and the journal.
	// e2fsprogs before 1.47 refuses that option.
	var output []byte
	for _, extended := range []string{"nodiscard,assume_storage_prezeroed=1", "nodiscard,lazy_journal_init=1"} {
		args := append(size.layout(), "-q", "-F", "-b", fmt.Sprint(BlockBytes), "-m", "0", "-E", extended, device)
		cmd := exec.CommandContext(ctx, path, args...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-C arrives through ctx
		if output, err = cmd.CombinedOutput(); err == nil {
			return nil
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if !strings.Contains(string(output), "assume_storage_prezeroed") {
			break
		}
	}
	return fmt.Errorf("%s failed (%w): %s; give a larger --size, or check for room with memx status",
		program, err, strings.Join(strings.Fields(string(output)), " "))
}

// findProgram looks beyond PATH, which lacks sbin under su and cron.
func findProgram() (string, error) {
	for _, name := range []string{program, "/usr/sbin/" + program, "/sbin/" + program} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New(program + " is missing; install e2fsprogs")
}
