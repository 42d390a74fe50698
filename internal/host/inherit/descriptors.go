// Package inherit passes descriptors and memory to the program that a process executes next.
package inherit

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Descriptors are those that cross an exec, under the same numbers. The next program
// closes none of them before Settle, so that until then it can still pass them all back.
type Descriptors struct {
	Numbers []int
	kept    map[int]bool
}

// Pass adds a descriptor, which stays its owner's, and returns it.
func (d *Descriptors) Pass(descriptor int) int {
	d.Numbers = append(d.Numbers, descriptor)
	return descriptor
}

// SetInheritable says whether the descriptors stay open at an exec.
func (d *Descriptors) SetInheritable(inheritable bool) error {
	flags := unix.FD_CLOEXEC
	if inheritable {
		flags = 0
	}
	for _, descriptor := range d.Numbers {
		if _, err := unix.FcntlInt(uintptr(descriptor), unix.F_SETFD, flags); err != nil {
			return fmt.Errorf("descriptor %d: %w", descriptor, err)
		}
	}
	return nil
}

// Keep makes a descriptor the caller's from Settle on, and returns it.
func (d *Descriptors) Keep(descriptor int) int {
	if d.kept == nil {
		d.kept = map[int]bool{}
	}
	d.kept[descriptor] = true
	return descriptor
}

// Settle closes the descriptors that nobody keeps.
func (d *Descriptors) Settle() {
	for _, descriptor := range d.Numbers {
		if d.kept[descriptor] {
			unix.CloseOnExec(descriptor)
		} else {
			unix.Close(descriptor)
		}
	}
	*d = Descriptors{}
}

// Copy returns a second descriptor, for an owner that may close it before Settle.
func Copy(descriptor int) (int, error) {
	copied, err := unix.FcntlInt(uintptr(descriptor), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("copy descriptor %d: %w", descriptor, err)
	}
	return copied, nil
}

// CopyFile is Copy as a file.
func CopyFile(descriptor int, name string) (*os.File, error) {
	copied, err := Copy(descriptor)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(copied), name), nil
}
