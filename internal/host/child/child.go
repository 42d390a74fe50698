// Package child makes, in a child process, the system calls that wait for a device
// which this process serves. A thread that waits for its own ublk device outlives
// SIGKILL, and keeps a successor from taking the device over. And if memory runs
// out during a swapoff, the kernel kills the caller first, however it is shielded.
package child

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/harden"
)

// name is the child's argv[0], by which any program that imports this package knows that it is one.
const name = "memx-syscall"

func init() {
	if len(os.Args) != 5 || os.Args[0] != name {
		return
	}
	harden.Shed()
	flags, _ := strconv.Atoi(os.Args[4])
	err := error(unix.EINTR)
	for errors.Is(err, unix.EINTR) { // the runtime's own signals interrupt a swapoff
		err = perform(os.Args[1], os.Args[2], os.Args[3], flags)
	}
	errno, _ := errors.AsType[unix.Errno](err)
	os.Exit(int(errno))
}

func perform(operation, path, other string, flags int) error {
	switch operation {
	case "mount":
		return unix.Mount(path, other, "ext4", 0, "discard")
	case "unmount":
		return unix.Unmount(path, flags)
	case "syncfs":
		fd, err := unix.Open(path, unix.O_RDONLY|unix.O_DIRECTORY, 0)
		if err != nil {
			return err
		}
		return unix.Syncfs(fd)
	case "trim":
		return trim(path, other)
	case "swapon":
		return onPath(unix.SYS_SWAPON, path, flags)
	case "swapoff":
		return onPath(unix.SYS_SWAPOFF, path, 0)
	}
	return unix.ENOSYS
}

func onPath(trap uintptr, path string, flags int) error {
	text, err := unix.BytePtrFromString(path)
	if err != nil {
		return err
	}
	if _, _, errno := unix.Syscall(trap, uintptr(unsafe.Pointer(text)), uintptr(flags), 0); errno != 0 {
		return errno
	}
	return nil
}

func call(operation, path, other string, flags int) error {
	cmd := &exec.Cmd{Path: "/proc/self/exe", Args: []string{name, operation, path, other, strconv.Itoa(flags)}}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of the reach of a Ctrl-C
	err := cmd.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
		return unix.Errno(exit.ExitCode())
	} else if err != nil {
		return fmt.Errorf("the process for it: %w", err)
	}
	return nil
}

// MountExt4 mounts a device with discard.
func MountExt4(device, dir string) error { return call("mount", device, dir, 0) }

// Unmount is umount2(2).
func Unmount(dir string, flags int) error { return call("unmount", dir, "", flags) }

// Syncfs is syncfs(2) on a directory's filesystem.
func Syncfs(dir string) error { return call("syncfs", dir, "", 0) }

// SwapOn is swapon(2).
func SwapOn(device string, flags int) error { return call("swapon", device, "", flags) }

// SwapOff is swapoff(2).
func SwapOff(device string) error { return call("swapoff", device, "", 0) }
