// Package bpf answers RMAP reads and writes in the kernel, from the memory that
// a server keeps its pages in. One responder is built as an XDP program and as a
// tc program. Whatever is unusual it passes to user space.
package bpf

//go:generate go tool bpf2go -cc clang-14 -strip llvm-strip-14 -target bpfel -no-global-types responder responder.c -- -mcpu=v3 -nostdinc -fno-strict-aliasing -Wall -Wextra -Werror

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/harden"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/table"
)

const (
	chosen = "data path chosen"
	onVeth = "tc is faster than XDP on veth"
)

// Config says where and how to attach.
type Config struct {
	Interface *wire.Interface
	// Datapath is "xdp", "tc", "user", or "auto" (the default) for the fastest that works.
	Datapath string
	// CapacityBytes is the server's capacity. It sizes the index of columns.
	CapacityBytes int64
	// Reloadable asks for a table.Reloadable, which takes a descriptor for each slab.
	Reloadable bool
	// Logger defaults to none.
	Logger *slog.Logger
}

// Attach clears what a crashed server left on an interface of the calling
// thread's network namespace, and returns a data path on it. No other server may
// be running there. The result may be used from any namespace.
func Attach(config Config) (table.Kernel, error) {
	if config.Interface == nil {
		return nil, errors.New("no interface: set Config.Interface")
	}
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	link, err := netlink.LinkByIndex(config.Interface.Index())
	if err != nil {
		return nil, fmt.Errorf("look up interface %q: %w: choose one from `ip link`", config.Interface.Name(), err)
	}
	if err := clearFilters(link); err != nil {
		return nil, fmt.Errorf("clear an earlier server's tc filter from %q: %w: run as root", config.Interface.Name(), err)
	}
	s := site{Config: config, link: link}
	var k *kernel
	switch config.Datapath {
	case "", "auto":
		return s.attachFastest(), nil
	case "user":
		config.Logger.Info(chosen, "datapath", "user", "why", "asked for")
		return s.userPath(), nil
	case "xdp":
		k, err = s.attach(message.DatapathXDP, s.hookAnyXDP, "asked for")
	case "tc":
		k, err = s.attach(message.DatapathTC, s.hookTC, "asked for")
	default:
		return nil, fmt.Errorf("unknown data path %.20q: use auto, xdp, tc or user", config.Datapath)
	}
	if err != nil {
		return nil, fmt.Errorf("no %s data path on %q: %s: %s", config.Datapath, config.Interface.Name(), cause(err), remedy(err))
	}
	return k, nil
}

// Foresee returns the data path that "auto" would choose and why, with a remedy if that is
// the user path. It loads the program and attaches nothing, since that resets some cards.
func Foresee(iface *wire.Interface) (datapath message.Datapath, why, advice string) {
	link, err := netlink.LinkByIndex(iface.Index())
	if err != nil {
		return message.DatapathUser, cause(err), remedy(err)
	}
	s := site{Config: Config{Interface: iface, Logger: slog.New(slog.DiscardHandler)}, link: link}
	features, known := xdpFeatures(iface.Index())
	switch xdp := link.Attrs().Xdp; {
	case s.isVeth():
		datapath, why = message.DatapathTC, onVeth
	case xdp != nil && xdp.Attached:
		datapath, why = message.DatapathTC, "the interface already has an XDP program, unless that is a running server's"
	case known && features&featureBasic != 0:
		datapath, why = message.DatapathXDP, "the driver runs XDP"
	default:
		datapath, why = message.DatapathTC, "the driver does not say that it runs XDP, though some do once they are asked to"
	}
	k, err := s.attach(datapath, func(*kernel) (string, error) { return "", nil }, why)
	if err != nil {
		return message.DatapathUser, cause(err), remedy(err)
	}
	_ = k.Close() // nothing has used it
	return datapath, why, ""
}

// site is an interface to attach to.
type site struct {
	Config
	link netlink.Link
}

// hook attaches a loaded program, and names the mode that it runs in.
type hook func(k *kernel) (mode string, err error)

func (s *site) isVeth() bool { return s.link.Type() == "veth" }

func (s *site) attach(datapath message.Datapath, hook hook, why string) (*kernel, error) {
	if !privileged() {
		return nil, unix.EPERM
	}
	k, err := load(datapath, s.Interface, s.CapacityBytes)
	if err != nil {
		return nil, err
	}
	mode, err := hook(k)
	if err != nil {
		_ = k.Close() // the first error is the one to act on
		return nil, err
	}
	if s.Reloadable {
		k.allowReload(s.Logger)
	}
	s.Logger.Info(chosen, "datapath", datapath.String(), "mode", mode, "why", why)
	return k, nil
}

func (s *site) attachFastest() table.Kernel {
	why := onVeth
	if !s.isVeth() {
		k, err := s.attach(message.DatapathXDP, s.hookNativeXDP, "the driver runs XDP")
		if err == nil {
			return k
		}
		why = "no native XDP: " + cause(err)
	}
	k, err := s.attach(message.DatapathTC, s.hookTC, why)
	if err != nil {
		s.Logger.Warn(chosen, "datapath", "user", "why", cause(err), "remedy", remedy(err))
		return s.userPath()
	}
	return k
}

// privileged is asked first, because a missing CAP_PERFMON shows only as an
// obscure complaint from the verifier.
func privileged() bool {
	has := harden.Capable
	return has(unix.CAP_SYS_ADMIN) || has(unix.CAP_BPF) && has(unix.CAP_PERFMON) && has(unix.CAP_NET_ADMIN)
}

// cause returns an error as one line, without the library's guess that a
// missing privilege is a limit on locked memory.
func cause(err error) string {
	if errors.Is(err, unix.EPERM) {
		return "no permission to load and attach BPF programs"
	}
	return strings.Join(strings.Fields(err.Error()), " ")
}

func remedy(err error) string {
	switch {
	case errors.Is(err, unix.EPERM):
		return "run as root, grant CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN, or use --datapath user"
	case errors.Is(err, errXDPTaken):
		return "remove that program, or use --datapath tc"
	default:
		return "use Linux 6.1 or later with BPF enabled, or another --datapath"
	}
}
