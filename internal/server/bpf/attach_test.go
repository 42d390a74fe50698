package bpf

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/lab"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/table"
	"github.com/memx/memx/internal/test/testenv"
)

// host is a namespace with a veth.
type host struct {
	*lab.Host
	t     *testing.T
	iface *wire.Interface
	link  netlink.Link
	log   bytes.Buffer
}

func newHosts(t *testing.T, config lab.Config) (server, client *host) {
	testenv.NeedRoot(t)
	l, err := lab.New(config)
	check(t, err)
	t.Cleanup(func() { check(t, l.Close()) })
	add := func(address string) *host {
		added, err := l.AddHost(lab.HostConfig{Address: netip.MustParsePrefix(address)})
		check(t, err)
		h := &host{Host: added, t: t}
		h.use(lab.Interface)
		return h
	}
	return add("10.0.0.1/24"), add("10.0.0.2/24")
}

func inside[T any](h *host, work func() (T, error)) (result T) {
	h.t.Helper()
	check(h.t, h.Do(func() (err error) { result, err = work(); return err }))
	return result
}

func (h *host) use(name string) {
	h.iface = inside(h, func() (*wire.Interface, error) { return wire.OpenInterface(name, wire.DefaultEtherType) })
	h.link = inside(h, func() (netlink.Link, error) { return netlink.LinkByName(name) })
}

func (h *host) config(datapath string) Config {
	return Config{Interface: h.iface, Datapath: datapath, CapacityBytes: testCapacityBytes, Logger: slog.New(slog.NewTextHandler(&h.log, nil))}
}

func (h *host) attach(datapath string) table.Kernel {
	return inside(h, func() (table.Kernel, error) { return Attach(h.config(datapath)) })
}

// force attaches in a way that Attach would not choose on this kernel.
func (h *host) force(mode string) *kernel {
	s := site{Config: h.config(""), link: h.link}
	return inside(h, func() (*kernel, error) {
		if mode == "clsact" {
			return s.attach(message.DatapathTC, s.hookClsact, "forced")
		}
		return s.attach(message.DatapathXDP, func(k *kernel) (string, error) { return mode, s.hookXDP(k, link.XDPDriverMode) }, "forced")
	})
}

// hooks lists what is attached to the interface.
func (h *host) hooks() string {
	return inside(h, func() (string, error) {
		var found []string
		now, linkErr := netlink.LinkByIndex(h.iface.Index())
		if linkErr == nil && now.Attrs().Xdp != nil && now.Attrs().Xdp.Attached {
			found = append(found, map[uint32]string{1: "native", 2: "generic"}[now.Attrs().Xdp.AttachMode])
		}
		if tcx, err := link.QueryPrograms(link.QueryOptions{Target: h.iface.Index(), Attach: ebpf.AttachTCXIngress}); err == nil && len(tcx.Programs) > 0 {
			found = append(found, "tcx")
		}
		qdiscs, qdiscErr := netlink.QdiscList(h.link)
		if slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "clsact" }) {
			found = append(found, "qdisc")
		}
		filters, filterErr := netlink.FilterList(h.link, netlink.HANDLE_MIN_INGRESS)
		for range filters {
			found = append(found, "filter")
		}
		return strings.Join(found, " "), errors.Join(linkErr, qdiscErr, filterErr)
	})
}

func (h *host) expectHooks(want string) {
	h.t.Helper()
	if got := h.hooks(); got != want {
		h.t.Errorf("attached: %q, want %q; log: %s", got, want, &h.log)
	}
}

// tcHooks is what the tc path attaches on this kernel.
func (h *host) tcHooks() string {
	if h.Do(func() error {
		_, err := link.QueryPrograms(link.QueryOptions{Target: h.iface.Index(), Attach: ebpf.AttachTCXIngress})
		return err
	}) != nil {
		return "qdisc filter"
	}
	return "tcx"
}

func TestRealFrames(t *testing.T) {
	for _, mtu := range []int{1500, 9000} {
		for _, mode := range []string{"native", "generic", "tc", "clsact"} {
			t.Run(fmt.Sprintf("%s/mtu=%d", mode, mtu), func(t *testing.T) {
				server, peer := newHosts(t, lab.Config{MTU: mtu, GRO: mode == "native"})
				var path table.Kernel
				hooks := mode
				switch tellsFeatures := server.Do(func() error { _, err := netlink.GenlFamilyGet("netdev"); return err }) == nil; {
				case mode == "clsact":
					path, hooks = server.force(mode), "qdisc filter"
				case mode == "tc":
					path, hooks = server.attach("auto"), server.tcHooks()
				case mode == "native" && !tellsFeatures:
					path = server.force(mode)
				default:
					path = server.attach("xdp")
				}
				server.expectHooks(hooks)
				exchangePages(t, server, peer, path)
				check(t, path.Close()) // from another namespace
				server.expectHooks("")
			})
		}
	}
}

func exchangePages(t *testing.T, server, peer *host, path table.Kernel) {
	serverLink := inside(server, func() (wire.Link, error) { return server.iface.Open(wire.Filter{}) })
	defer serverLink.Close()
	peerLink := inside(peer, func() (wire.Link, error) { return peer.iface.Open(wire.Filter{Port: 1}) })
	defer peerLink.Close()
	engine := newEngine(server.iface, path, serverLink.Send)
	defer engine.Close()
	c := connect(t, peer.iface, server.iface.Addr(), exchangeOver(peerLink, func() {
		serverLink.Receive(8, func(frame []byte) { engine.Receive(0, frame) })
		engine.Tick(0)
	}))
	c.pads = path.Shared().Pad.Load() != 0
	c.control(wire.OpCreate, 0, nil)
	c.write(0, 0, pattern(0))
	path.(*kernel).background.Wait()
	const pages = 100
	for row := range uint16(pages) {
		c.write(0, row, pattern(byte(row+1)))
		if c.read(0, row) != *pattern(byte(row + 1)) {
			t.Fatalf("row %d differs", row)
		}
	}
	if c.read(0, pages) != (wire.Cell{}) {
		t.Error("an unwritten row is not zero")
	}
	if server.iface.MTU() == wire.MaxMTU {
		exchangePairs(t, c)
	}
	if got := engine.Describe().Counters; got.ReadsUser != 0 || got.WritesUser > 1 || got.ReadsKernel <= pages || got.WritesKernel < pages {
		t.Errorf("counters: %+v", got)
	}
	exchangeIP(t, server, peer)
	check(t, path.Stop())
}

// exchangePairs has two pages go each way in one frame.
func exchangePairs(t *testing.T, c *client) {
	var requests []packet
	for row := range uint16(2) {
		h := c.header(wire.OpWrite, 0, row)
		h.Context, h.Flags = uint8(row), wire.FlagReturnOld
		requests = append(requests, c.slice(h, pattern(200))...)
	}
	replies := c.ask(requests...)
	if len(replies) != 2 || !bytes.Equal(replies[0].Payload, pattern(1).Page()[:]) || !bytes.Equal(replies[1].Payload, pattern(2).Page()[:]) {
		t.Error("a frame of two writes did not return both old pages")
	}
}

func exchangeIP(t *testing.T, server, peer *host) {
	address := &net.UDPAddr{IP: net.IPv4(10, 0, 0, 1), Port: 7}
	listener := inside(server, func() (*net.UDPConn, error) { return net.ListenUDP("udp4", address) })
	defer listener.Close()
	sender := inside(peer, func() (*net.UDPConn, error) { return net.DialUDP("udp4", nil, address) })
	defer sender.Close()
	sent, got := bytes.Repeat(pattern(3)[:], 3), make([]byte, 1<<16)
	_, err := sender.Write(sent)
	check(t, errors.Join(err, listener.SetDeadline(time.Now().Add(5*time.Second))))
	if n, err := listener.Read(got); err != nil || !bytes.Equal(got[:n], sent) {
		t.Errorf("of a datagram of %d bytes %d arrived: %v", len(sent), n, err)
	}
}

func TestNextStartClearsAFilter(t *testing.T) {
	h, _ := newHosts(t, lab.Config{})
	for datapath, want := range map[string]string{"user": "", "xdp": "generic", "tc": h.tcHooks()} {
		crashed := h.force("clsact")
		crashed.attachment.(*filters).handle.Close()
		crashed.attachment = nil
		check(t, crashed.Close())
		h.expectHooks("qdisc filter")
		path := h.attach(datapath)
		h.expectHooks(want)
		check(t, path.Close())
		h.expectHooks("")
	}
}

func TestOthersFiltersAndQdiscsStay(t *testing.T) {
	h, _ := newHosts(t, lab.Config{})
	k := h.force("clsact")
	other := &netlink.BpfFilter{Fd: k.program.FD(), Name: "other", DirectAction: true, FilterAttrs: netlink.FilterAttrs{
		LinkIndex: h.iface.Index(), Parent: netlink.HANDLE_MIN_INGRESS, Protocol: unix.ETH_P_ALL, Priority: 1, Handle: 1,
	}}
	check(t, h.Do(func() error { return netlink.FilterAdd(other) }))
	check(t, k.Close())
	h.expectHooks("qdisc filter")
	check(t, h.Do(func() error { return netlink.FilterDel(other) }))
	check(t, h.force("clsact").Close())
	h.expectHooks("qdisc")
}

func expectOneLine(t *testing.T, err error, remedy string) {
	t.Helper()
	if err == nil || strings.Contains(err.Error(), "\n") || !strings.Contains(err.Error(), remedy) {
		t.Errorf("got %v, want one line with %q", err, remedy)
	}
}

func TestAnotherXDPProgramStays(t *testing.T) {
	for _, gro := range []bool{false, true} {
		h, _ := newHosts(t, lab.Config{GRO: gro})
		other := h.force("native")
		expectOneLine(t, h.Do(func() error { _, err := Attach(h.config("xdp")); return err }), "--datapath tc")
		h.expectHooks("native")
		check(t, other.Close())
	}
}

func TestAutoOnOtherDevices(t *testing.T) {
	h, _ := newHosts(t, lab.Config{})
	for want, device := range map[string]netlink.Link{
		"native":    &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "tap0"}, Mode: netlink.TUNTAP_MODE_TAP},
		h.tcHooks(): &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "bridge0"}},
	} {
		check(t, h.Do(func() error { return errors.Join(netlink.LinkAdd(device), netlink.LinkSetUp(device)) }))
		h.use(device.Attrs().Name)
		path := h.attach("auto")
		h.expectHooks(want)
		if path.Shared().Pad.Load() != 0 {
			t.Errorf("%s asks for padding from the start", device.Type())
		}
		check(t, path.Close())
	}
}

// without runs work on a thread that lacks some capabilities.
func (h *host) without(capabilities []int, work func()) {
	check(h.t, h.Do(func() error {
		header, full := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
		check(h.t, unix.Capget(&header, &full[0]))
		less := full
		for _, capability := range append(capabilities, unix.CAP_SYS_ADMIN) {
			less[capability/32].Effective &^= 1 << (capability % 32)
		}
		check(h.t, unix.Capset(&header, &less[0]))
		defer func() { check(h.t, unix.Capset(&header, &full[0])) }()
		work()
		return nil
	}))
}

func TestPrivileges(t *testing.T) {
	h, _ := newHosts(t, lab.Config{})
	h.without(nil, func() {
		path, err := Attach(h.config("tc"))
		check(t, err)
		check(t, path.Close())
	})
	for _, capability := range []int{unix.CAP_BPF, unix.CAP_PERFMON, unix.CAP_NET_ADMIN} {
		h.without([]int{capability}, func() {
			for _, datapath := range []string{"xdp", "tc"} {
				_, err := Attach(h.config(datapath))
				expectOneLine(t, err, "run as root")
			}
			if path, err := Attach(h.config("auto")); err != nil || path.Datapath() != message.DatapathUser {
				t.Errorf("auto without capability %d: %v", capability, err)
			}
		})
	}
	h.expectHooks("")
}

// exchangeOver returns a function that sends a frame, and runs serve until replies come.
func exchangeOver(link wire.Link, serve func()) func(frame []byte) [][]byte {
	return func(frame []byte) (replies [][]byte) {
		link.Send([][]byte{frame})
		for deadline := time.Now().Add(5 * time.Second); replies == nil && time.Now().Before(deadline); runtime.Gosched() {
			serve()
			link.Receive(8, func(frame []byte) { replies = append(replies, slices.Clone(frame)) })
		}
		return replies
	}
}
