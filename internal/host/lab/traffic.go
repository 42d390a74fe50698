package lab

import (
	"fmt"

	"github.com/vishvananda/netlink"
)

// Traffic is the bytes of the frames that have crossed a host's link, headers included.
type Traffic struct{ SentBytes, ReceivedBytes uint64 }

// Traffic reads the counters at the bridge's end of the link.
func (h *Host) Traffic() (traffic Traffic, err error) {
	err = h.lab.atBridge(func() error {
		port, err := netlink.LinkByName(h.port)
		if err != nil {
			return fmt.Errorf("read the counters of %s: %w", h.port, err)
		}
		counters := port.Attrs().Statistics
		traffic = Traffic{SentBytes: counters.RxBytes, ReceivedBytes: counters.TxBytes}
		return nil
	})
	return traffic, err
}
