package reload

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/memx/memx/internal/protocol/wire"
)

// Settings are a server's flags, with the files that they name already read. They are
// handed over, so that the old binary can go on whatever has become of those files.
type Settings struct {
	// These need a restart to change.
	Interface          string
	EtherType          uint16
	Key                wire.Key
	Name, Datapath     string
	StateDir, SpillDir string

	// These are taken up by a reload.
	Zone                                    string
	CapacityBytes, ReserveBytes, QuotaBytes int64
	ClientTTL, DrainTimeout                 time.Duration
	Metrics                                 string
	LogLevel                                slog.Level
}

// follow checks that a server with these settings can take over from one that is running.
// It keeps the name and the data path that were chosen for that one.
func (s *Settings) follow(running *Settings, datapath string) error {
	if s.Name == "" {
		s.Name = running.Name
	}
	for _, setting := range []struct {
		flag    string
		changed bool
	}{
		{"--iface", s.Interface != running.Interface},
		{"--ethertype", s.EtherType != running.EtherType},
		{"the key", s.Key != running.Key},
		{"--name", s.Name != running.Name},
		{"--datapath", s.Datapath != "auto" && s.Datapath != datapath},
		{"--state-dir", s.StateDir != running.StateDir},
		{"--spill-dir", s.SpillDir != running.SpillDir},
	} {
		if setting.changed {
			return fmt.Errorf("%s has changed, which needs a restart; change it back to reload", setting.flag)
		}
	}
	return nil
}
