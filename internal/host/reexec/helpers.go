package reexec

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Helpers are the child processes that see a process through an exec. Each ends when a
// pipe is closed: by the next program, once it runs, or by the kernel, if the process is killed.
// Later releases read this type, by the names of the fields.
type Helpers struct {
	// Pipe is the descriptor of the end to close.
	Pipe int
	PIDs []int

	childEnd *os.File
}

// NewHelpers starts none yet.
func NewHelpers() (*Helpers, error) {
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_CLOEXEC); err != nil {
		return nil, fmt.Errorf("make a pipe: %w", err)
	}
	return &Helpers{Pipe: ends[1], childEnd: os.NewFile(uintptr(ends[0]), "pipe")}, nil
}

// Dismiss ends the helpers. The result is closed once they are gone.
func (h *Helpers) Dismiss() (gone <-chan struct{}) {
	unix.Close(h.Pipe)
	if h.childEnd != nil {
		_ = h.childEnd.Close()
	}
	reaped := make(chan struct{})
	go func() {
		defer close(reaped)
		for _, pid := range h.PIDs {
			for err := error(unix.EINTR); errors.Is(err, unix.EINTR); {
				_, err = unix.Wait4(pid, nil, 0, nil)
			}
		}
	}()
	return reaped
}

// HoldMemory starts a helper that shares this process's address space. An exec would have to
// take the page tables down first, which takes tens of milliseconds for each GiB that is
// mapped. Now the helper does that when it ends, while the next program runs.
func (h *Helpers) HoldMemory() error {
	var all unix.Sigset_t
	for i := range all.Val {
		all.Val[i] = ^all.Val[i]
	}
	defer block(&all)() // the helper must never run a handler, having no stack of its own
	pid := cloneHolder(int(h.childEnd.Fd()))
	if pid < 0 {
		return fmt.Errorf("start a process: %w", unix.Errno(-pid))
	}
	h.PIDs = append(h.PIDs, pid)
	giveWay(pid)
	return nil
}

// giveWay leaves a helper a third of its share of the processor. With much less,
// a busy host would wait long for the memory of a server that is killed just then.
func giveWay(pid int) {
	const steps, nicest = 5, 19
	if own, err := unix.SchedGetAttr(0, 0); err == nil {
		_ = unix.SchedSetAttr(pid, &unix.SchedAttr{Policy: unix.SCHED_BATCH, Nice: min(own.Nice+steps, nicest)}, 0)
	}
}
