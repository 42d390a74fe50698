package server_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/memx/memx/client"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/server"
)

func TestAFileThatWasSetAsideIsServedOnceItIsRenamedBack(t *testing.T) {
	segment, key := wire.NewSegment(1500), wire.InsecureKey()
	config := server.Config{Network: segment.NewHost(), Key: key, Name: "s1", CapacityBytes: 16 * mib, StateDir: t.TempDir()}
	cluster := client.Cluster{Network: segment.NewHost(), Key: key}
	start := func() (stop func()) {
		s, err := server.New(config)
		must(t, err)
		return serve(t, s)
	}
	stop := start()
	volume, err := client.Attach(t.Context(), cluster, client.Config{Name: "v", SizeBytes: mib, Redundancy: client.Redundancy{K: 1}})
	must(t, err)
	data := bytes.Repeat([]byte("memx"), 4096)
	_, err = volume.WriteAt(data, 0)
	must(t, err)
	stop()

	// The file lacks its last byte for a while.
	files, _ := filepath.Glob(filepath.Join(config.StateDir, "s1", "*.volume"))
	if len(files) != 1 {
		t.Fatalf("it saved %v", files)
	}
	saved, outdated := files[0], strings.TrimSuffix(files[0], ".volume")+".outdated"
	whole, err := os.ReadFile(saved)
	must(t, err)
	must(t, os.WriteFile(saved, whole[:len(whole)-1], 0o600))
	stop = start()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		if _, err := os.Stat(outdated); err == nil {
			break
		} else if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
	_ = volume.Close() // the volume may have failed
	stop()

	file, err := os.OpenFile(outdated, os.O_WRONLY|os.O_APPEND, 0)
	must(t, err)
	_, err = file.Write(whole[len(whole)-1:])
	must(t, err)
	must(t, file.Close())
	must(t, os.Rename(outdated, saved))
	start()
	volume, err = client.Attach(t.Context(), cluster, client.Config{Name: "v"})
	must(t, err)
	got := make([]byte, len(data))
	_, err = volume.ReadAt(got, 0)
	must(t, err)
	must(t, volume.Close())
	if !bytes.Equal(got, data) {
		t.Error("the volume has other bytes")
	}
}
