package localdisk

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Writer and Reader go through a large file once. The disk works while their caller does,
// and the file does not fill the page cache of a host that may be short of memory.

const (
	streamBuffers     = 4
	streamBufferBytes = 2 << 20
	// directBytes is the alignment that direct I/O is tried with.
	directBytes = 4096
)

// buffers are aligned for direct I/O, and go back to the system as soon as they are freed.
type buffers struct {
	memory []byte
	free   chan []byte
}

func newBuffers() (buffers, error) {
	memory, err := unix.Mmap(-1, 0, streamBuffers*streamBufferBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return buffers{}, fmt.Errorf("map buffers: %w", err)
	}
	b := buffers{memory: memory, free: make(chan []byte, streamBuffers)}
	for start := 0; start < len(memory); start += streamBufferBytes {
		b.free <- memory[start : start : start+streamBufferBytes]
	}
	return b, nil
}

func (b buffers) unmap() { _ = unix.Munmap(b.memory) } // fails only for a range that is not a mapping

// Writer fills an empty file.
type Writer struct {
	file    File
	direct  bool
	buffers buffers
	filling []byte
	full    chan []byte
	ended   chan struct{}
	failure atomic.Pointer[error]
}

// NewWriter returns a writer that must be closed. It does not close the file, nor sync it.
func NewWriter(file *os.File) (*Writer, error) {
	buffers, err := newBuffers()
	if err != nil {
		return nil, err
	}
	w := &Writer{file: File{File: file}, buffers: buffers, full: make(chan []byte, streamBuffers), ended: make(chan struct{})}
	w.direct = w.file.TryDirect(directBytes)
	w.filling = <-buffers.free
	go w.writeBehind()
	return w, nil
}

// Write may report the failure of an earlier call.
func (w *Writer) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		count := min(len(rest), cap(w.filling)-len(w.filling))
		w.filling, rest = append(w.filling, rest[:count]...), rest[count:]
		if len(w.filling) == cap(w.filling) {
			w.full <- w.filling
			w.filling = <-w.buffers.free
		}
	}
	if err := w.failure.Load(); err != nil {
		return 0, *err
	}
	return len(p), nil
}

// Close writes the rest. It may be called once.
func (w *Writer) Close() error {
	w.full <- w.filling
	close(w.full)
	<-w.ended
	w.buffers.unmap()
	if err := w.failure.Load(); err != nil {
		return *err
	}
	return nil
}

func (w *Writer) writeBehind() {
	defer close(w.ended)
	var offset int64
	for buffer := range w.full {
		if w.failure.Load() == nil {
			if err := w.writeOut(buffer, offset); err != nil {
				w.failure.Store(&err)
			}
		}
		offset += int64(len(buffer))
		w.buffers.free <- buffer[:0]
	}
}

func (w *Writer) writeOut(buffer []byte, offset int64) error {
	if w.direct {
		padded := buffer[:(len(buffer)+directBytes-1)/directBytes*directBytes]
		clear(padded[len(buffer):])
		if _, err := w.file.WriteAt(padded, offset); err != nil || len(padded) == len(buffer) {
			return err
		}
		return w.file.Truncate(offset + int64(len(buffer)))
	}
	if _, err := w.file.WriteAt(buffer, offset); err != nil {
		return err
	}
	fd := int(w.file.Fd())
	_ = unix.SyncFileRange(fd, offset, int64(len(buffer)), unix.SYNC_FILE_RANGE_WRITE) // only a head start
	behind := offset - streamBuffers*streamBufferBytes
	if behind < 0 {
		return nil
	}
	// An error that this call reports is not reported again by the sync at the end.
	err := unix.SyncFileRange(fd, behind, streamBufferBytes, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT)
	if err != nil && !errors.Is(err, unix.ENOSYS) {
		return &os.PathError{Op: "write", Path: w.file.Name(), Err: err}
	}
	_ = unix.Fadvise(fd, behind, streamBufferBytes, unix.FADV_DONTNEED) // only advice
	return nil
}
