// Package harden readies a process to serve swap: when memory is shortest, it
// must need none, and must not wait for its own device.
package harden

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// processors bounds the lanes, and so the memory. With two, a thread that
	// waits for memory in a system call does not stop everything else.
	processors = 2
	// spareThreads covers the goroutines that are in system calls at once.
	spareThreads = 16
	// The heap gets spareBytes beyond its use at the start, and is collected
	// before its garbage outgrows that.
	spareBytes      = 8 << 20
	sparePieceBytes = 64 << 10
	gcPercent       = 20
	// The runtime maps tables of more than hugeTableBytes and touches a page or two of them.
	hugeTableBytes = 16 << 20
	// Only the runtime runs on a thread's own stack, and is content with a quarter of usedStackBytes.
	usedStackBytes = 64 << 10
	maxGuardBytes  = 64 << 10
)

// Start must be called before the process does anything that it cannot repeat.
// What it sets belongs to one thread, so it executes the program again from that
// thread, and all the new ones inherit it.
//
// An I/O flusher's allocations start no I/O. That is not enough: sending a frame
// allocates, and other programs take every free page down to the kernel's minimum
// and then wait for the swap. Only a real-time thread may go below that minimum.
func Start(logger *slog.Logger) {
	runtime.GOMAXPROCS(processors)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	const risk = ", so swap may deadlock when the whole system runs short of memory"
	flusherChanged, errFlusher := becomeFlusher()
	policyChanged, errPolicy := becomeRealTime()
	if flusherChanged || policyChanged {
		program, err := os.Executable()
		if err == nil {
			err = unix.Exec(program, os.Args, os.Environ())
		}
		logger.Warn("cannot execute this program again"+risk, "error", err)
	}
	if errFlusher != nil {
		logger.Warn("cannot become an I/O flusher"+risk+"; grant CAP_SYS_RESOURCE", "error", errFlusher)
	}
	if errPolicy != nil {
		logger.Warn("cannot get real-time scheduling"+risk+"; grant CAP_SYS_NICE", "error", errPolicy)
	}
	if err := os.WriteFile("/proc/self/oom_score_adj", []byte("-1000"), 0); err != nil {
		logger.Warn("cannot shield this process from the OOM killer; grant CAP_SYS_RESOURCE", "error", err)
	}
}

// Lacks says which of the measures of Start and Lock this process would be refused.
func Lacks() (lacks []error) {
	for _, need := range []struct {
		capability int
		text       string
	}{
		{unix.CAP_IPC_LOCK, "memx cannot lock its memory, and so refuses --swap; grant CAP_IPC_LOCK"},
		{unix.CAP_SYS_RESOURCE, "its threads cannot be I/O flushers, nor be shielded from the OOM killer; grant CAP_SYS_RESOURCE"},
	} {
		if !Capable(need.capability) {
			lacks = append(lacks, errors.New(need.text))
		}
	}
	refusal := make(chan error)
	go func() {
		runtime.LockOSThread() // for good, so that the thread ends with its policy
		_, err := becomeRealTime()
		refusal <- err
	}()
	if <-refusal != nil {
		lacks = append(lacks, errors.New("its threads cannot be real-time; grant CAP_SYS_NICE, and a real-time budget if its cgroup has one"))
	}
	if unix.Access(minFreePath, unix.W_OK) != nil {
		lacks = append(lacks, errors.New("it cannot keep memory free for its frames; run it as root, with /proc/sys writable"))
	}
	return lacks
}

func becomeFlusher() (changed bool, err error) {
	if marked, err := unix.PrctlRetInt(unix.PR_GET_IO_FLUSHER, 0, 0, 0, 0); err != nil || marked == 1 {
		return false, err
	}
	err = unix.Prctl(unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0)
	return err == nil, err
}

func becomeRealTime() (changed bool, err error) {
	if now, err := unix.SchedGetAttr(0, 0); err != nil || now.Policy == unix.SCHED_RR && now.Flags&unix.SCHED_FLAG_RESET_ON_FORK == 0 {
		return false, err
	}
	err = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_RR, Priority: 1}, 0)
	return err == nil, err
}

// Shed gives the calling goroutine, in a child of a hardened process, the standing of any other.
func Shed() {
	runtime.LockOSThread()
	_ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_NORMAL}, 0)
	_ = unix.Prctl(unix.PR_SET_IO_FLUSHER, 0, 0, 0, 0)
	_ = os.WriteFile("/proc/self/oom_score_adj", []byte("0"), 0)
}

// Lock is called once the buffers exist. It makes spare threads and heap, brings
// everything into memory and keeps it there. It returns how much that is.
func Lock() (lockedBytes int64, err error) {
	// Locking on fault leaves the runtime's untouched reservations alone.
	if err := unix.Mlockall(unix.MCL_CURRENT | unix.MCL_FUTURE | unix.MCL_ONFAULT); err != nil {
		return 0, fmt.Errorf("cannot lock this process's memory, so it could be swapped to itself: %w; grant CAP_IPC_LOCK", err)
	}
	debug.SetGCPercent(gcPercent)
	makeThreads()
	runtime.GC()
	// In pieces, the spare fills the heap's holes first, and the heap grows by no more than it lacks.
	spare := make([][]byte, spareBytes/sparePieceBytes)
	for i := range spare {
		spare[i] = make([]byte, sparePieceBytes)
	}
	if err := populate(uintptr(unsafe.Pointer(&spare[0][0]))); err != nil {
		return 0, fmt.Errorf("cannot bring this process into memory: %w; free some, and try again", err)
	}
	runtime.KeepAlive(spare)
	runtime.GC()
	return residentBytes()
}

// makeThreads has the runtime start threads, which it keeps when they fall idle.
func makeThreads() {
	var started, ended sync.WaitGroup
	started.Add(spareThreads)
	for range spareThreads {
		ended.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			started.Done()
			started.Wait()
		})
	}
	ended.Wait()
}

// populate faults in the program, the heap, which holds inHeap, and the buffers.
func populate(inHeap uintptr) error {
	maps, err := os.ReadFile("/proc/self/maps")
	if err != nil {
		return err
	}
	stackBytes := threadStackBytes()
	var guardEnd uintptr
	for line := range strings.Lines(string(maps)) {
		var start, end uintptr
		var access string
		if _, err := fmt.Sscanf(line, "%x-%x %s", &start, &end, &access); err != nil {
			return err
		}
		if access[0] == '-' && end-start <= maxGuardBytes {
			guardEnd = end
		} else if start == guardEnd && access[1] == 'w' && end-start >= stackBytes && stackBytes > usedStackBytes {
			start += stackBytes - usedStackBytes
		}
		advice := uintptr(unix.MADV_POPULATE_READ)
		if access[1] == 'w' {
			advice = unix.MADV_POPULATE_WRITE
		}
		if access[0] != 'r' || access[1] == 'w' && end-start > hugeTableBytes && (inHeap < start || inHeap >= end) {
			continue
		}
		// Mappings of devices and of the kernel refuse, and are resident anyway.
		if _, _, errno := unix.Syscall(unix.SYS_MADVISE, start, end-start, advice); errno == unix.ENOMEM && start <= inHeap && inHeap < end {
			return errno
		}
	}
	return nil
}

// threadStackBytes is what glibc maps for each thread, above a guard, in a build with cgo. Otherwise it is 0.
func threadStackBytes() uintptr {
	if info, ok := debug.ReadBuildInfo(); !ok || !slices.Contains(info.Settings, debug.BuildSetting{Key: "CGO_ENABLED", Value: "1"}) {
		return 0
	}
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_STACK, &limit) != nil || limit.Cur == unix.RLIM_INFINITY {
		return 2 << 20
	}
	return uintptr(limit.Cur)
}

func residentBytes() (int64, error) {
	statm, err := os.ReadFile("/proc/self/statm")
	if err != nil {
		return 0, err
	}
	var mappedPages, residentPages int64
	_, err = fmt.Sscan(string(statm), &mappedPages, &residentPages)
	return residentPages * int64(os.Getpagesize()), err
}
