package reexec

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Go's runtime unblocks SIGTERM, SIGINT and SIGHUP as it starts, even ignored ones, and dies
// of them until the program has called signal.Notify. No mask or disposition that crosses an
// exec prevents that. So a helper, the guard, traces the process for that time. It withholds
// those signals, and sends them again when it is dismissed.

// GuardCommand is the only argument of a program that is to call RunGuard.
const GuardCommand = "reload-guard"

const (
	guardReady    = "ready"
	guardPatience = 10 * time.Second
	// maxWithheld is more than enough to ask for a stop and then insist on it.
	maxWithheld = 8
)

func stopSignals() []syscall.Signal {
	return []syscall.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP}
}

// Guard starts the guard, before any other helper. It is for the first thread: Linux
// gives that the signals unless it has blocked them, and only it is traced before the exec.
func (h *Helpers) Guard() error {
	guard := &exec.Cmd{Path: runningProgram, Args: []string{os.Args[0], GuardCommand}, Stdin: h.childEnd}
	guard.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-Z must not stop it
	answers, err := guard.StdoutPipe()
	if err != nil {
		return err
	}
	defer answers.Close()
	if err := guard.Start(); err != nil {
		return err
	}
	timeout := time.AfterFunc(guardPatience, func() { _ = guard.Process.Kill() })
	_ = unix.Prctl(unix.PR_SET_PTRACER, uintptr(guard.Process.Pid), 0, 0, 0) // fails without Yama, which is what needs it
	_, _ = unix.Write(h.Pipe, []byte{0})
	answer, _ := io.ReadAll(answers)
	if !timeout.Stop() || string(answer) != guardReady {
		_ = guard.Process.Kill()
		_ = guard.Wait()
		h.drainPipe()
		return errors.New(cmp.Or(string(answer), "its helper did not start"))
	}
	h.PIDs = append(h.PIDs, guard.Process.Pid)
	return guard.Process.Release()
}

// drainPipe takes out what a guard did not read, which would end the next helper.
func (h *Helpers) drainPipe() {
	if waiting, _ := unix.IoctlGetInt(int(h.childEnd.Fd()), unix.TIOCINQ); waiting > 0 {
		_, _ = h.childEnd.Read(make([]byte, waiting))
	}
}

// guard is the helper's side.
type guard struct {
	mu       sync.Mutex // a stop that has been waited for is ended before the guard exits
	withheld []syscall.Signal
}

// RunGuard is the guard's main function. The process must exit when it returns.
func RunGuard() {
	signal.Ignore(syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP) // systemd signals a unit's every process
	parent := os.Getppid()
	if _, err := os.Stdin.Read(make([]byte, 1)); err != nil {
		return
	}
	var g guard
	attached := make(chan error)
	go g.trace(parent, attached)
	if err := <-attached; err != nil {
		fmt.Print("its helper may not trace it: ", err)
		return
	}
	fmt.Print(guardReady)
	_ = os.Stdout.Close()
	_, _ = io.Copy(io.Discard, os.Stdin)

	// The exit detaches, and delivers the signal of any thread that has stopped meanwhile.
	g.mu.Lock()
	for _, each := range g.withheld {
		if os.Getppid() == parent {
			_ = unix.Kill(parent, each)
		}
	}
}

func (g *guard) trace(pid int, attached chan<- error) {
	runtime.LockOSThread() // a tracer is a thread
	err := ptrace(unix.PTRACE_SEIZE, pid, unix.PTRACE_O_TRACECLONE)
	attached <- err
	for err == nil || errors.Is(err, unix.EINTR) {
		err = unix.Waitid(unix.P_ALL, 0, new(unix.Siginfo), unix.WEXITED|unix.WSTOPPED|unix.WNOWAIT|unix.WALL, nil)
		g.resumeOne()
	}
}

func (g *guard) resumeOne() {
	g.mu.Lock()
	defer g.mu.Unlock()
	var status unix.WaitStatus
	thread, err := unix.Wait4(-1, &status, unix.WNOHANG|unix.WALL, nil)
	if err != nil || thread == 0 || !status.Stopped() {
		return
	}
	request, deliver := unix.PTRACE_CONT, syscall.Signal(0)
	switch event, cause := int(status>>16), status.StopSignal(); {
	case event == unix.PTRACE_EVENT_STOP && cause != syscall.SIGTRAP:
		request = unix.PTRACE_LISTEN // it stays stopped until SIGCONT
	case event != 0: // a new thread
	case !slices.Contains(stopSignals(), cause):
		deliver = cause
	case len(g.withheld) < maxWithheld:
		g.withheld = append(g.withheld, cause)
	}
	_ = ptrace(request, thread, uintptr(deliver)) // it may have been killed
}

func ptrace(request, thread int, data uintptr) error {
	if _, _, errno := unix.Syscall6(unix.SYS_PTRACE, uintptr(request), uintptr(thread), 0, data, 0, 0); errno != 0 {
		return errno
	}
	return nil
}

// sigaction is the kernel's struct.
type sigaction struct{ handler, flags, restorer, mask uintptr }

// IgnoreTermination is the next best thing to a guard, for the moment before Exec. SIGTERM
// is then lost during the exec, and fatal only while the runtime starts. Unlike
// signal.Ignore, it can be undone.
func IgnoreTermination() (restore func()) {
	set := func(action, before *sigaction) {
		_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(syscall.SIGTERM),
			uintptr(unsafe.Pointer(action)), uintptr(unsafe.Pointer(before)), unsafe.Sizeof(action.mask), 0, 0)
	}
	const ignore = 1
	var before sigaction
	set(&sigaction{handler: ignore}, &before)
	return func() { set(&before, nil) }
}

// FlushSignals returns once each signal that has been caught is in its channel.
func FlushSignals() {
	idle := make(chan os.Signal, 1)
	signal.Notify(idle, syscall.SIGWINCH)
	signal.Stop(idle) // this waits for the deliveries under way
}
