package inherit

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// mapPatience is how long MustMap waits for the system to find memory for page tables.
const mapPatience = time.Minute

// NewMemory returns a file of zeros that has no name, and takes memory as it is written.
// The memory is freed with the last descriptor and mapping.
func NewMemory(name string, sizeBytes int64) (file int, err error) {
	file, err = unix.MemfdCreate(name, unix.MFD_CLOEXEC|unix.MFD_NOEXEC_SEAL)
	if errors.Is(err, unix.EINVAL) { // before Linux 6.3
		file, err = unix.MemfdCreate(name, unix.MFD_CLOEXEC)
	}
	if err != nil {
		return -1, fmt.Errorf("make a file in memory: %w", err)
	}
	if err := unix.Ftruncate(file, sizeBytes); err != nil {
		unix.Close(file)
		return -1, fmt.Errorf("size a file in memory: %w", err)
	}
	return file, nil
}

// Map maps a part of a file for reading and writing.
func Map(file int, offset int64, sizeBytes int) ([]byte, error) {
	memory, err := unix.Mmap(file, offset, sizeBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map shared memory: %w", err)
	}
	// Clients' pages and keys do not belong in a core dump.
	_ = unix.Madvise(memory, unix.MADV_DONTDUMP)
	return memory, nil
}

// MustMap is Map for memory that the last program had mapped, and that is needed now.
// It takes the place of a page fault, and like one it waits for memory or ends the process.
func MustMap(file int, offset int64, sizeBytes int) []byte {
	for began := time.Now(); ; time.Sleep(time.Millisecond) {
		memory, err := Map(file, offset, sizeBytes)
		if err == nil {
			return memory
		}
		if !errors.Is(err, unix.ENOMEM) || time.Since(began) > mapPatience {
			panic(err)
		}
	}
}

// Release gives a part of a NewMemory back to the system. It reads as zeros from then on.
func Release(file int, offset int64, sizeBytes int) error {
	return unix.Fallocate(file, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, int64(sizeBytes))
}

// TouchBytes is what a server may Touch between frames. It takes some tens of microseconds;
// after a millisecond clients would send again, and shrink their windows.
const TouchBytes = 256 << 10

// Touch brings mapped memory into the page tables. Only then is it locked, and counted by the OOM killer.
func Touch(memory []byte) {
	if unix.Madvise(memory, unix.MADV_POPULATE_READ) == nil {
		return
	}
	for offset := 0; offset < len(memory); offset += os.Getpagesize() { // it does not start at a page
		atomic.LoadUint32((*uint32)(unsafe.Pointer(&memory[offset])))
	}
}
