package lab

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/memx/memx/internal/test/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type station struct {
	*Host
	socket *net.UDPConn
}

func newPair(t *testing.T, config Config) (*Lab, station, station) {
	t.Helper()
	testenv.NeedRoot(t)
	l, err := New(config)
	must(t, err)
	t.Cleanup(func() { must(t, l.Close()) })
	var stations [2]station
	for i := range stations {
		s := &stations[i]
		address := netip.MustParsePrefix(fmt.Sprintf("10.0.0.%d/24", i+1))
		s.Host, err = l.AddHost(HostConfig{Address: address})
		must(t, err)
		must(t, s.Do(func() (err error) {
			s.socket, err = net.ListenUDP("udp4", &net.UDPAddr{IP: address.Addr().AsSlice()})
			return err
		}))
		t.Cleanup(func() { _ = s.socket.Close() })
	}
	return l, stations[0], stations[1]
}

func (s station) reaches(peer station, patience time.Duration) bool {
	if _, err := s.socket.WriteTo([]byte("x"), peer.socket.LocalAddr()); err != nil {
		return false
	}
	_ = peer.socket.SetReadDeadline(time.Now().Add(patience))
	_, err := peer.socket.Read(make([]byte, 1))
	return err == nil
}

func TestHostsReachEachOtherAndTheMachineIsUntouched(t *testing.T) {
	before, err := net.Interfaces()
	must(t, err)
	_, a, b := newPair(t, Config{MTU: 9000})
	if !a.reaches(b, 900*time.Millisecond) { // sooner than ARP would retry
		t.Error("the first datagram did not arrive")
	}
	must(t, Enter(b.NamespacePath(), func() error {
		link, err := net.InterfaceByName(Interface)
		if err == nil && (link.MTU != 9000 || !bytes.Equal(link.HardwareAddr, b.MAC())) {
			t.Errorf("got %+v, want MTU 9000 and %v", link, b.MAC())
		}
		return err
	}))
	after, err := net.Interfaces()
	must(t, err)
	if fmt.Sprint(before) != fmt.Sprint(after) {
		t.Errorf("the machine's interfaces changed from %v to %v", before, after)
	}
}

func TestLinkDownAndUp(t *testing.T) {
	_, a, b := newPair(t, Config{})
	if !a.reaches(b, 5*time.Second) {
		t.Fatal("no path at first")
	}
	must(t, b.SetLinkUp(false))
	if a.reaches(b, 50*time.Millisecond) {
		t.Error("a datagram crossed a link that is down")
	}
	must(t, b.SetLinkUp(true))
	if !a.reaches(b, 5*time.Second) {
		t.Error("no path after the link came back")
	}
}

func TestLoss(t *testing.T) {
	testenv.NeedTools(t, "nft")
	l, a, b := newPair(t, Config{})
	if !a.reaches(b, 5*time.Second) {
		t.Fatal("no path at first")
	}
	const sent = 4000
	for _, c := range []struct{ percent, least, most float64 }{{25, 800, 1200}, {100, sent, sent + 10}, {0, 0, 0}} {
		must(t, l.SetLoss(c.percent))
		for range sent {
			_, err := a.socket.WriteTo([]byte("x"), b.socket.LocalAddr())
			must(t, err)
		}
		lost, err := l.LostFrames()
		must(t, err)
		if float64(lost) < c.least || float64(lost) > c.most {
			t.Errorf("%v%% loss dropped %d of %d frames", c.percent, lost, sent)
		}
	}
	if l.SetLoss(101) == nil {
		t.Error("101% loss was accepted")
	}
}

func TestGRO(t *testing.T) {
	testenv.NeedTools(t, "ethtool")
	for gro, want := range map[bool]string{true: "on", false: "off"} {
		l, a, _ := newPair(t, Config{GRO: gro})
		var features []byte
		must(t, l.atBridge(func() (err error) {
			features, err = exec.Command("ethtool", "-k", a.port).Output()
			return err
		}))
		if !strings.Contains(string(features), "generic-receive-offload: "+want) {
			t.Errorf("GRO %t gave:\n%s", gro, features)
		}
	}
}

func TestStartRunsInsideTheHost(t *testing.T) {
	_, a, _ := newPair(t, Config{})
	var got strings.Builder
	cmd := exec.Command("readlink", "/proc/self/ns/net")
	cmd.Stdout = &got
	must(t, a.Start(cmd))
	must(t, cmd.Wait())
	want, err := os.Readlink(a.NamespacePath())
	must(t, err)
	if strings.TrimSpace(got.String()) != want {
		t.Errorf("the child ran in %q, want %q", got.String(), want)
	}
}

func TestHostsHaveNoAddressUnlessAsked(t *testing.T) {
	l, _, _ := newPair(t, Config{})
	host, err := l.AddHost(HostConfig{})
	must(t, err)
	must(t, host.Do(func() error {
		link, err := netlink.LinkByName(Interface)
		must(t, err)
		addresses, err := netlink.AddrList(link, netlink.FAMILY_ALL)
		if len(addresses) != 0 {
			t.Errorf("got addresses %v", addresses)
		}
		return err
	}))
}

func TestNothingRunsAfterClose(t *testing.T) {
	l, a, _ := newPair(t, Config{})
	must(t, l.Close())
	if _, err := l.AddHost(HostConfig{}); !errors.Is(err, net.ErrClosed) {
		t.Errorf("AddHost returned %v", err)
	}
	if a.Do(func() error { return nil }) == nil {
		t.Error("Do ran outside the host")
	}
}

func TestTrafficCountsEachDirection(t *testing.T) {
	_, a, b := newPair(t, Config{})
	const datagrams, payloadBytes = 50, 1000
	for range datagrams {
		_, err := a.socket.WriteTo(make([]byte, payloadBytes), b.socket.LocalAddr())
		must(t, err)
		must(t, b.socket.SetReadDeadline(time.Now().Add(30*time.Second)))
		_, err = b.socket.Read(make([]byte, payloadBytes))
		must(t, err)
	}
	from, err := a.Traffic()
	must(t, err)
	to, err := b.Traffic()
	must(t, err)
	const total = datagrams * payloadBytes
	if from.SentBytes < total || to.ReceivedBytes < total || from.ReceivedBytes > total/2 || to.SentBytes > total/2 {
		t.Errorf("after %d bytes one way, the sender has %+v and the receiver %+v", total, from, to)
	}
}
