package statedir

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestADirectoryIsFreeOnceItIsClosedAlthoughAChildHasItsDescriptor(t *testing.T) {
	config := Config{StateDir: t.TempDir(), Name: "s1", Logger: slog.New(slog.DiscardHandler), Wake: func() {}}
	if err := os.Mkdir(filepath.Join(config.StateDir, config.Name), 0o700); err != nil {
		t.Fatal(err)
	}
	for range 2 {
		dir, err := Open(config)
		if err != nil {
			t.Fatal(err)
		}
		inChild, err := unix.Dup(dir.directories[0].fd())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { unix.Close(inChild) })
		if err := dir.Close(); err != nil {
			t.Fatal(err)
		}
	}
}
