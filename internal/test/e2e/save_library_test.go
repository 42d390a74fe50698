package e2e

import (
	"bytes"
	"context"
	endian "encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/memx/memx/client"
	"github.com/memx/memx/internal/protocol/wire"
	memxserver "github.com/memx/memx/server"
)

// libraryCluster is one server that is not a process.
type libraryCluster struct {
	t       *testing.T
	config  memxserver.Config
	cluster client.Cluster
}

func newLibraryCluster(t *testing.T) *libraryCluster {
	segment, key := wire.NewSegment(1500), wire.InsecureKey()
	return &libraryCluster{
		t:       t,
		config:  memxserver.Config{Network: segment.NewHost(), Key: key, Name: "s1", CapacityBytes: 16 * mib, StateDir: t.TempDir()},
		cluster: client.Cluster{Network: segment.NewHost(), Key: key},
	}
}

func (c *libraryCluster) serve() (stop func() error) {
	s, err := memxserver.New(c.config)
	must(c.t, err)
	ctx, cancel := context.WithCancel(context.Background())
	stopped := make(chan error)
	go func() { stopped <- s.Serve(ctx) }()
	stop = sync.OnceValue(func() error {
		cancel()
		return <-stopped
	})
	c.t.Cleanup(func() { _ = stop() })
	return stop
}

func (c *libraryCluster) writeVolume(data []byte) {
	volume, err := client.Attach(c.t.Context(), c.cluster, client.Config{Name: "v", SizeBytes: mib, Redundancy: client.Redundancy{K: 1}})
	must(c.t, err)
	_, err = volume.WriteAt(data, 0)
	must(c.t, err)
	must(c.t, volume.Close())
}

func (c *libraryCluster) expectVolume(want []byte) {
	c.t.Helper()
	volume, err := client.Attach(c.t.Context(), c.cluster, client.Config{Name: "v"})
	must(c.t, err)
	got := make([]byte, len(want))
	_, err = volume.ReadAt(got, 0)
	must(c.t, err)
	must(c.t, volume.Close())
	if !bytes.Equal(got, want) {
		c.t.Error("the volume holds other bytes")
	}
}

func (c *libraryCluster) savedFiles() []string {
	files, err := filepath.Glob(filepath.Join(c.config.StateDir, "s1", "*.volume"))
	must(c.t, err)
	return files
}

func TestServeSavesWhenItsContextEndsOrSaysThatItCouldNot(t *testing.T) {
	t.Parallel()
	c, data := newLibraryCluster(t), randomBytes(1, 2*pageBytes)
	stop := c.serve()
	c.writeVolume(data)
	must(t, stop())

	// Somebody deletes the file while its volume is unchanged.
	stop = c.serve()
	must(t, os.RemoveAll(c.config.StateDir))
	must(t, stop())

	stop = c.serve()
	c.expectVolume(data)
	must(t, os.RemoveAll(c.config.StateDir))
	must(t, os.WriteFile(c.config.StateDir, nil, 0o600))
	if stop() == nil {
		t.Error("Serve dropped the volume in silence")
	}
}

func TestASavedVolumeOfVersion1IsServed(t *testing.T) {
	t.Parallel()
	c, data := newLibraryCluster(t), bytes.Repeat([]byte("a saved volume. "), pageBytes/16)
	samples := filepath.Join(moduleRoot, "testdata/formats/saved-state.v1")
	if os.Getenv("WRITE_SAVED_SAMPLE") != "" { // only until a release has this format
		stop := c.serve()
		c.writeVolume(data)
		must(t, stop())
		must(t, os.RemoveAll(samples))
		must(t, os.CopyFS(samples, os.DirFS(c.config.StateDir)))
		return
	}
	must(t, os.CopyFS(c.config.StateDir, os.DirFS(samples)))
	c.serve()
	c.expectVolume(data)
	if files := c.savedFiles(); len(files) > 0 {
		t.Errorf("%v can go out of date", files)
	}
}

func TestALogThatTheFirstPackageSavedIsFoundInTheStateDirectory(t *testing.T) {
	t.Parallel()
	c := newLibraryCluster(t)
	log, err := os.ReadFile(filepath.Join(moduleRoot, "testdata/formats/saved-log.v1"))
	must(t, err)
	path := filepath.Join(c.config.StateDir, "spill/s1", fmt.Sprintf("%016x.log", endian.LittleEndian.Uint64(log[28:])))
	must(t, os.MkdirAll(filepath.Dir(path), 0o700))
	must(t, os.WriteFile(path, log, 0o600))
	for _, spillDir := range []string{"", filepath.Join(c.config.StateDir, "spill")} {
		c.config.SpillDir = spillDir
		stop := c.serve()
		status, err := client.Status(t.Context(), c.cluster)
		must(t, err)
		if len(status.Volumes) != 1 {
			t.Errorf("with the spill directory %q, the volumes are %+v", spillDir, status.Volumes)
		}
		must(t, stop())
	}
}
