package child

import (
	"fmt"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// fitrim is FITRIM, which is the same on amd64 and arm64.
const fitrim = 0xc0185879

// Range is a run of a filesystem's bytes.
type Range struct{ Offset, Length int64 }

// Trim commits the journal of a directory's filesystem, so that what was deleted
// is free, and then discards the free blocks in some ranges.
func Trim(dir string, ranges []Range) error {
	var list strings.Builder
	for _, r := range ranges {
		fmt.Fprintf(&list, "%d+%d ", r.Offset, r.Length)
	}
	return call("trim", dir, list.String(), 0)
}

func trim(dir, list string) error {
	fd, err := unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	if err := unix.Fsync(fd); err != nil {
		return err
	}
	for text := range strings.FieldsSeq(list) {
		var request struct{ start, length, minLength uint64 }
		if _, err := fmt.Sscanf(text, "%d+%d", &request.start, &request.length); err != nil {
			return unix.EINVAL
		}
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), fitrim, uintptr(unsafe.Pointer(&request))); errno != 0 {
			return errno
		}
	}
	return nil
}
