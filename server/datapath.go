package server

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/bpf"
	"github.com/memx/memx/internal/server/table"
	"github.com/memx/memx/rmap"
)

// claim keeps a second server off an interface, where both would answer to one
// address. An abstract socket belongs to the network namespace, and goes with the process.
type claim struct{ socket int }

// claimInterface returns nil for a network that is no interface.
func claimInterface(network rmap.Network) (*claim, error) {
	iface, ok := network.(*wire.Interface)
	if !ok {
		return nil, nil
	}
	socket, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("claim %q: %w", iface.Name(), err)
	}
	err = unix.Bind(socket, &unix.SockaddrUnix{Name: fmt.Sprintf("@memx-server-%d", iface.Index())})
	if err == nil {
		return &claim{socket: socket}, nil
	}
	unix.Close(socket)
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, fmt.Errorf("a memx server already runs on %q: stop it, or use another interface", iface.Name())
	}
	return nil, fmt.Errorf("claim %q: %w", iface.Name(), err)
}

// Close may be called on nil.
func (c *claim) Close() error {
	if c == nil {
		return nil
	}
	return unix.Close(c.socket)
}

func openDatapath(config *Config) (table.Kernel, error) {
	iface, isInterface := config.Network.(*wire.Interface)
	switch config.Datapath {
	case "auto", "user":
		if !isInterface {
			return table.NewUser(), nil
		}
	case "xdp", "tc":
		if !isInterface {
			return nil, fmt.Errorf("the %s data path needs a network interface: use the user path", config.Datapath)
		}
	default:
		return nil, fmt.Errorf("unknown data path %.20q: use auto, xdp, tc or user", config.Datapath)
	}
	return bpf.Attach(bpf.Config{
		Interface: iface, Datapath: config.Datapath, CapacityBytes: config.CapacityBytes, Logger: config.Logger,
		Reloadable: config.Reload != nil,
	})
}
