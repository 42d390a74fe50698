package server_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/server"
)

func withSavedVolume(t *testing.T) server.Config {
	config := server.Config{Network: wire.NewSegment(1500).NewHost(), Key: wire.InsecureKey(), Name: "s1", CapacityBytes: 16 * mib, StateDir: t.TempDir()}
	must(t, os.CopyFS(config.StateDir, os.DirFS("../testdata/formats/saved-state.v1")))
	return config
}

func TestSaveCanFailAndBeTriedAgain(t *testing.T) {
	config := withSavedVolume(t)
	s, err := server.New(config)
	must(t, err)
	stop := serve(t, s)
	own := filepath.Join(config.StateDir, "s1")
	must(t, errors.Join(os.RemoveAll(own), os.WriteFile(own, nil, 0o600)))
	expectError(t, s.Save(t.Context()), "not a directory")
	must(t, os.Remove(own))
	must(t, s.Save(t.Context()))
	if files, _ := filepath.Glob(own + "/*.volume"); len(files) != 1 {
		t.Errorf("it saved %v", files)
	}
	stop()
	expectError(t, s.Save(context.Background()), "has stopped")
}

func TestTwoServersCannotShareTheirFiles(t *testing.T) {
	config := withSavedVolume(t)
	s, err := server.New(config)
	must(t, err)
	serve(t, s)
	_, err = server.New(config)
	expectError(t, err, "another server", "--name")
}

func TestSaveKeepsVolumesOutOfTheSpillDirectory(t *testing.T) {
	config := withSavedVolume(t)
	config.StateDir, config.SpillDir = "", config.StateDir
	s, err := server.New(config)
	must(t, err)
	serve(t, s)
	own := filepath.Join(config.SpillDir, "s1")
	must(t, os.RemoveAll(own))
	expectError(t, s.Save(t.Context()), "no state directory")
	if files, _ := filepath.Glob(own + "/*"); len(files) > 0 {
		t.Errorf("it saved %v", files)
	}
}
