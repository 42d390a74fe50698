package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"github.com/memx/memx/internal/host/lab"
)

// hooks names what is attached to the host's interface.
func (h *host) hooks() (found []string) {
	h.t.Helper()
	must(h.t, h.Do(func() error {
		eth, err := netlink.LinkByName(lab.Interface)
		must(h.t, err)
		if xdp := eth.Attrs().Xdp; xdp != nil && xdp.Attached {
			found = append(found, "xdp")
		}
		tcx, err := link.QueryPrograms(link.QueryOptions{Target: eth.Attrs().Index, Attach: ebpf.AttachTCXIngress})
		if !errors.Is(err, syscall.EINVAL) && !errors.Is(err, ebpf.ErrNotSupported) { // no tcx before Linux 6.6
			must(h.t, err)
			for range tcx.Programs {
				found = append(found, "tc")
			}
		}
		qdiscs, err := netlink.QdiscList(eth)
		must(h.t, err)
		for _, qdisc := range qdiscs {
			if qdisc.Type() == "clsact" {
				found = append(found, "tc")
			}
		}
		sockets, err := os.ReadFile("/proc/thread-self/net/packet")
		if strings.Count(string(sockets), "\n") > 1 {
			found = append(found, "socket")
		}
		return err
	}))
	return found
}

func TestServerLeavesNothingOnTheInterface(t *testing.T) {
	t.Parallel()
	for datapath, want := range map[string]string{"xdp": "xdp socket", "tc": "tc socket", "user": "socket"} {
		s := newCluster(t, clusterConfig{servers: 1, datapath: datapath}).servers[0]
		for _, end := range []func(){
			func() { s.signal(syscall.SIGTERM) },
			func() { s.pressCtrlC() },
			func() { s.restart(); s.signal(syscall.SIGTERM) }, // the next start clears up after kill -9
		} {
			if got := strings.Join(s.host.hooks(), " "); got != want {
				t.Errorf("a running %s server has %q, want %q", datapath, got, want)
			}
			end()
			s.succeeds()
			if got := s.host.hooks(); len(got) > 0 {
				t.Errorf("the %s server left %v", datapath, got)
			}
			s.restart()
		}
	}
}

func TestClustersOnOtherEtherTypesAreApart(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{servers: 1})
	c.addServer("--ethertype", "0x88b6")
	for etherType, want := range map[string]string{"0x88b5": "s1", "0x88b6": "s2"} {
		if got := c.client.status("--ethertype", etherType).Servers; len(got) != 1 || got[0].Name != want {
			t.Errorf("on %s got %+v, want only %s", etherType, got, want)
		}
	}
}

func TestAServerThatIsStoppedWhileItStartsExitsCleanly(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{})
	key, err := os.ReadFile(c.keyFile)
	must(t, err)
	// A key that comes through a pipe holds the start up.
	pipe := filepath.Join(c.dir, "key-pipe")
	must(t, syscall.Mkfifo(pipe, 0o600))
	s := c.addHost().run("server", "--name=s1", "--capacity=8M", "--key", pipe)
	var writer *os.File
	eventually(t, func() (err error) {
		writer, err = os.OpenFile(pipe, os.O_WRONLY|syscall.O_NONBLOCK, 0) // fails until the server reads
		return err
	})
	s.signal(syscall.SIGTERM)
	_, err = writer.Write(key)
	must(t, errors.Join(err, writer.Close()))
	s.succeeds()
}
