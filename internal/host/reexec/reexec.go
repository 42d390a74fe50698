// Package reexec replaces the program of a running process with little delay, and
// with no moment in which a signal is fatal or lost.
package reexec

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const runningProgram = "/proc/self/exe"

// StartPath returns the path that this process was started by, with its symbolic links
// as they are, since an upgrade may replace either a link or the file.
func StartPath() (string, error) {
	path, err := exec.LookPath(os.Args[0])
	if err == nil {
		path, err = filepath.Abs(path)
	}
	named, errNamed := os.Stat(path)
	running, errRunning := os.Stat(runningProgram)
	if errors.Join(err, errNamed, errRunning) == nil && os.SameFile(named, running) {
		return path, nil
	}
	return os.Executable()
}

// Program is an open executable: the same file, whatever its path has come to name.
type Program struct {
	File   *os.File
	opened os.FileInfo
}

// Open refuses a script, which could start anything, under another process ID.
func Open(path string) (*Program, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0) // it may be a named pipe
	if err != nil {
		return nil, err
	}
	p := &Program{File: file}
	p.opened, err = file.Stat()
	magic := make([]byte, 4)
	_, _ = file.ReadAt(magic, 0) // what cannot be read does not match
	if err == nil && !bytes.Equal(magic, []byte("\x7fELF")) {
		err = fmt.Errorf("%q is not a binary program", path)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return p, nil
}

// OpenRunning returns a descriptor for this process's program, even if it has been deleted.
func OpenRunning() (int, error) { return unix.Open(runningProgram, unix.O_PATH|unix.O_CLOEXEC, 0) }

// Changed reports whether the file has been written to since Open.
func (p *Program) Changed() bool {
	now, err := p.File.Stat()
	return err != nil || now.Size() != p.opened.Size() || !now.ModTime().Equal(p.opened.ModTime())
}

// Command runs the program as a child.
func (p *Program) Command(args ...string) *exec.Cmd {
	const firstExtraFile = 3
	return &exec.Cmd{Path: pathOf(firstExtraFile), Args: append([]string{os.Args[0]}, args...), ExtraFiles: []*os.File{p.File}}
}

func pathOf(descriptor int) string { return fmt.Sprint("/proc/self/fd/", descriptor) }

// Exec runs a program in place of this one, with the same arguments. It returns only if that fails.
// It is for the main goroutine, locked to the first thread, to which the parent-death signal belongs.
//
// The reload signal stays blocked in the next program until that asks for it with signal.Notify.
func Exec(program int, environment []string, reload syscall.Signal) error {
	// Go would first go back to the soft limit that it started with, which may be below the descriptors in use.
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) == nil {
		_ = syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)
	}
	var blocked unix.Sigset_t
	blocked.Val[0] = 1 << (reload - 1)
	defer block(&blocked)()
	return syscall.Exec(pathOf(program), os.Args, environment)
}

// block blocks signals in the calling thread.
func block(signals *unix.Sigset_t) (restore func()) {
	var before unix.Sigset_t
	_ = unix.PthreadSigmask(unix.SIG_BLOCK, signals, &before) // fails only for a bad argument
	return func() { _ = unix.PthreadSigmask(unix.SIG_SETMASK, &before, nil) }
}

// Name returns what ps and pgrep call this process. It is for the first thread.
func Name() string {
	var name [16]byte
	_ = unix.Prctl(unix.PR_GET_NAME, uintptr(unsafe.Pointer(&name)), 0, 0, 0)
	return unix.ByteSliceToString(name[:])
}

// SetName undoes an effect of Exec, which names the process after the descriptor.
func SetName(name string) {
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		_ = os.WriteFile(filepath.Join("/proc/self/task", thread.Name(), "comm"), []byte(name), 0) // it may have ended
	}
}
