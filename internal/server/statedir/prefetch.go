package statedir

import (
	"errors"
	"io"
)

const (
	prefetchBuffers     = 4
	prefetchBufferBytes = 512 << 10
)

// prefetcher reads on a goroutine of its own, so that a file is decrypted while its pages are stored.
type prefetcher struct {
	free, full chan []byte
	err        error // valid once full is closed
	current    []byte
	used       int // of current
}

// newPrefetcher returns a reader that must be closed.
func newPrefetcher(source io.Reader) *prefetcher {
	p := &prefetcher{free: make(chan []byte, prefetchBuffers), full: make(chan []byte, prefetchBuffers)}
	for range prefetchBuffers {
		p.free <- make([]byte, prefetchBufferBytes)
	}
	go p.fetch(source)
	return p
}

func (p *prefetcher) fetch(source io.Reader) {
	defer close(p.full)
	for buffer := range p.free {
		var count int
		count, p.err = io.ReadFull(source, buffer)
		if errors.Is(p.err, io.ErrUnexpectedEOF) {
			p.err = io.EOF
		}
		p.full <- buffer[:count]
		if p.err != nil {
			return
		}
	}
}

func (p *prefetcher) Read(into []byte) (int, error) {
	for p.used == len(p.current) {
		if p.current != nil {
			p.free <- p.current
		}
		next, more := <-p.full
		p.current, p.used = next, 0
		if !more {
			return 0, p.err
		}
	}
	count := copy(into, p.current[p.used:])
	p.used += count
	return count, nil
}

// Close returns once the source is no longer being read.
func (p *prefetcher) Close() {
	close(p.free)
	for more := true; more; {
		_, more = <-p.full
	}
}
