package localdisk

import (
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestAFileIsFreeOnceItIsClosedAlthoughAChildHasItsDescriptor(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	file, err := Open(path, "test file")
	must(t, err)
	inChild, err := unix.Dup(int(file.Fd()))
	must(t, err)
	defer unix.Close(inChild)
	if _, err := Open(path, "test file"); err == nil {
		t.Fatal("it was opened twice")
	}
	must(t, file.Close())
	file, err = Open(path, "test file")
	must(t, err)
	must(t, file.Close())
}
