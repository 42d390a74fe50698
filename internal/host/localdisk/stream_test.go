package localdisk

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A file in memory takes no direct I/O, and one in the temporary directory mostly does.
func TestAStreamIsReadAsItWasWritten(t *testing.T) {
	data := make([]byte, (streamBuffers+2)*streamBufferBytes+5)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for _, size := range []int{0, 1, directBytes, streamBufferBytes, len(data)} {
		onDisk, err := os.Create(filepath.Join(t.TempDir(), "file"))
		must(t, err)
		fd, err := unix.MemfdCreate("file", unix.MFD_CLOEXEC)
		must(t, err)
		for _, file := range []*os.File{onDisk, os.NewFile(uintptr(fd), "memory")} {
			w, err := NewWriter(file)
			must(t, err)
			for part := range slices.Chunk(data[:size], 100_000) {
				_, err := w.Write(part)
				must(t, err)
			}
			must(t, w.Close())
			r, err := NewReader(file)
			must(t, err)
			got, err := io.ReadAll(r)
			must(t, errors.Join(err, r.Close(), file.Close()))
			if !bytes.Equal(got, data[:size]) {
				t.Errorf("%s: %d bytes came back as %d others", file.Name(), size, len(got))
			}
		}
	}
}

func TestAWriterReportsAFailureAtTheLatestWhenClosed(t *testing.T) {
	readOnly, err := os.Open(os.DevNull)
	must(t, err)
	defer readOnly.Close()
	w, err := NewWriter(readOnly)
	must(t, err)
	_, _ = w.Write([]byte{1})
	if err := w.Close(); !errors.Is(err, unix.EBADF) {
		t.Errorf("got %v", err)
	}
}
