package lend

import (
	"fmt"
	"os"
	"strings"

	"github.com/memx/memx/internal/protocol/wire"
)

// chooseName names a server that was given no name.
func (l *lender) chooseName() error {
	hostname, _ := os.Hostname()
	l.Name = defaultName(hostname, l.Network.Addr())
	return nil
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
