package localdisk

import (
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// Reader reads its source ahead, on a goroutine of its own.
type Reader struct {
	buffers buffers
	full    chan []byte
	err     error // valid once full is closed
	closing chan struct{}
	current []byte
	used    int // of current
}

// NewReader reads a regular file from its start. It must be closed, and does not close the file.
func NewReader(file *os.File) (*Reader, error) {
	source := &uncachedFile{file: File{File: file}}
	source.direct = source.file.TryDirect(directBytes)
	return readAhead(source.fill)
}

// ReadAhead lets a source that takes work, such as decryption, run beside its consumer. The result must be closed.
func ReadAhead(source io.Reader) (*Reader, error) {
	return readAhead(func(buffer []byte) (count int, err error) {
		for count < len(buffer) && err == nil {
			var added int
			added, err = source.Read(buffer[count:])
			count += added
		}
		return count, err
	})
}

// readAhead takes a function that fills a whole buffer, or else returns an error.
func readAhead(fill func(buffer []byte) (int, error)) (*Reader, error) {
	buffers, err := newBuffers()
	if err != nil {
		return nil, err
	}
	r := &Reader{buffers: buffers, full: make(chan []byte, streamBuffers), closing: make(chan struct{})}
	go r.fetch(fill)
	return r, nil
}

func (r *Reader) fetch(fill func(buffer []byte) (int, error)) {
	defer close(r.full)
	for r.err == nil {
		select {
		case <-r.closing:
			return
		case buffer := <-r.buffers.free:
			var count int
			count, r.err = fill(buffer[:streamBufferBytes])
			r.full <- buffer[:count]
		}
	}
}

func (r *Reader) Read(p []byte) (int, error) {
	for r.used == len(r.current) {
		if r.current != nil {
			r.buffers.free <- r.current
		}
		next, more := <-r.full
		r.current, r.used = next, 0
		if !more {
			return 0, r.err
		}
	}
	count := copy(p, r.current[r.used:])
	r.used += count
	return count, nil
}

// Close returns once the source is no longer being read. It may be called once.
func (r *Reader) Close() error {
	close(r.closing)
	for more := true; more; {
		_, more = <-r.full
	}
	r.buffers.unmap()
	return nil
}

// uncachedFile leaves nothing that it has read in the page cache.
type uncachedFile struct {
	file   File
	direct bool
	offset int64
}

func (f *uncachedFile) fill(buffer []byte) (int, error) {
	count, err := f.file.ReadAt(buffer, f.offset)
	if !f.direct {
		_ = unix.Fadvise(int(f.file.Fd()), f.offset, int64(len(buffer)), unix.FADV_DONTNEED) // only advice
	}
	f.offset += int64(count)
	return count, err
}
