package lend

import (
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/statedir"
)

// chooseName names a server that was given no name.
func (l *lender) chooseName() error {
	hostname, _ := os.Hostname()
	address := l.Network.Addr()
	name := defaultName(hostname, address)
	// The second is for when another server of this host has taken the first over.
	newNames := []string{name, fmt.Sprintf("%.50s-%x", name, address[:])}
	place, others := findPlace(l.Network)
	config := statedir.Config{StateDir: l.StateDir, LogDir: l.SpillDir, Key: l.Key}
	l.Name, _ = statedir.ChooseName(config, place, others, newNames) // the claim lasts as long as the process
	return nil
}

// findPlace returns where the server runs, and the other interfaces in its network namespace.
func findPlace(network wire.Network) (place statedir.Place, others []statedir.Place) {
	place = statedir.Place{Address: network.Addr().String(), EtherType: network.EtherType()}
	place.Namespace, _ = os.Readlink("/proc/thread-self/ns/net") // it only breaks ties
	if iface, ok := network.(*wire.Interface); ok {
		place.Interface = iface.Name()
	}
	interfaces, _ := net.Interfaces()
	for _, each := range interfaces {
		if each.Name != place.Interface {
			others = append(others, statedir.Place{Address: each.HardwareAddr.String(), Interface: each.Name})
		}
	}
	return place, others
}

// defaultName includes the end of the address, because namespaces and cloned
// machines share a host name.
func defaultName(hostname string, mac wire.MAC) string {
	short, _, _ := strings.Cut(hostname, ".")
	name := fmt.Sprintf("%.56s-%x", short, mac[3:])
	if wire.CheckName(name) != nil {
		return fmt.Sprintf("server-%x", mac[3:])
	}
	return name
}
