package e2e

import (
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestSystemdHearsOfEachReload(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{datapath: "user"})
	socket := &net.UnixAddr{Name: filepath.Join(t.TempDir(), "n"), Net: "unixgram"}
	manager, err := net.ListenUnixgram("unixgram", socket)
	must(t, err)
	defer manager.Close()
	// expectState passes over the messages that name no state.
	expectState := func(want string) {
		t.Helper()
		must(t, manager.SetDeadline(time.Now().Add(patience)))
		for message := make([]byte, 1024); ; {
			n, err := manager.Read(message)
			must(t, err)
			if got := string(message[:n]); strings.Contains(got, want) {
				return
			} else if strings.Contains(got, "READY=") || strings.Contains(got, "RELOADING=") {
				t.Fatalf("want %s, got %q", want, got)
			}
		}
	}
	s := c.addInstalled(`capacity = "8M"`, "env", "NOTIFY_SOCKET="+socket.Name)
	expectState("READY=1")
	s.upgrade()
	expectState("RELOADING=1")
	expectState("READY=1")
	s.install(nil)
	s.expectRefusal("not a binary program")
	expectState("RELOADING=1")
	expectState("READY=1")
	s.stop()
	expectState("STOPPING=1")
}

// A file that outlived the first write would be served, with its old bytes, after a kill.
func TestAReloadedServerStillRemovesTheFileThatItRestored(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{})
	saver := c.addServer("--drain-timeout=1ms")
	d, data := c.client.attach("v", "--size=8M", "--redundancy=1+0"), randomBytes(1, mib)
	d.write(data, 0)
	d.stop()
	saver.stop()
	saver.restart()
	s := &installed{server: saver, t: t}
	if outcome := s.tryReload(); !strings.Contains(outcome, reloadedLog) {
		t.Fatal(outcome)
	}
	saver.onlySavedVolume()
	d = c.client.attach("v")
	d.expect(data, 0)
	d.write(randomBytes(2, mib), 0)
	if files := saver.filesEndingIn(".volume"); len(files) > 0 {
		t.Errorf("%v outlived a write", files)
	}
}

func TestAKillInTheMidstOfAReloadLeavesNoHelper(t *testing.T) {
	t.Parallel()
	s := newCluster(t, clusterConfig{datapath: "user"}).addInstalled(`capacity = "8M"`)
	s.signalAt("in the exec", syscall.SIGKILL)
	s.wait()
	eventually(t, func() error {
		if left := s.processesFromItsPath(); len(left) > 0 {
			return fmt.Errorf("the processes %v are left", left)
		}
		return nil
	})
	if hooks := s.host.hooks(); len(hooks) > 0 {
		t.Errorf("the interface still has %v", hooks)
	}
}
