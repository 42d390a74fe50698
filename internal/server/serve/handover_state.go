package serve

import (
	"bytes"
	"encoding/gob"
	"errors"
	"fmt"
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/dedup"
	"github.com/memx/memx/internal/server/table"
)

// These types are what one engine tells the next, in encoding/gob, and every later release
// must read them. Fields are matched by name: one may be added if its zero value is right
// for what an earlier release hands over, and none may be renamed, here or in a type that is
// used here. Raise handoverVersion if an earlier release would go wrong by ignoring the new field.
const handoverVersion = 1

type handedEngine struct {
	Version      int
	Now          time.Duration
	Incarnation  uint64
	VolumeNumber uint32
	LogicalPages int64
	Counters     message.Counters
	Capacity     Capacity
	LeewayPages  int64
	NoticeAt     time.Duration

	Store       dedup.State
	Records     []table.RecordSlab
	Pool        handedPool
	Shed        handedShed
	Connections []handedConnection
	Volumes     []handedVolume
	Destroyed   []handedVolume
	Files       []handedFile
	Removed     []message.Removed
}

type handedPool struct {
	Wanted      bool
	ActiveUntil time.Duration
	TargetSlots int
}

type handedShed struct {
	Keep                   uint16
	Draining               bool
	BaseColumns, BasePages int64
	LeftAt, ReviewAt       time.Duration
	PromisedPages          [2]int64
	WeightBytes            int64
	WeightFitsAt           time.Duration
}

type handedConnection struct {
	ID                       uint32
	Client                   wire.MAC
	ClientNonce, ServerNonce wire.Nonce
	UsedAt                   time.Duration
	Outcomes                 []handedOutcome // of the contexts that have one
	Fenced                   bool
	Queues                   []table.Record
}

type handedOutcome struct {
	Context int
	Version uint64
	Status  wire.Status
}

type handedVolume struct {
	ID, Tenancy, Generation uint64
	Number                  uint32
	Name, WriterName        message.Text

	Epoch, Client                     uint64
	Won                               bool
	Writer                            uint32 // a connection's ID, or 0
	RenewedAt, LeaseUntil, PriorUntil time.Duration
	Renewals                          uint64
	Progress                          message.Progress
	Traffic                           message.Traffic

	Established, Detached, Unattended bool
	ClosedEpoch                       uint64
	Holder, Stranded                  bool

	Stamp       message.Stamp
	Copy, Draft handedImage

	Groups  []uint32
	Columns []table.Record // for each of Groups
	Torn    []message.Position

	LogGroups      uint32
	Owner          uint64
	Save           handedSave
	Health         message.Health
	HealthByWriter bool
}

type handedImage struct {
	Exists  bool
	Extents []byte
}

// CheckHandover reports whether TakeOver would understand what HandOver returned.
func CheckHandover(handover []byte) error {
	_, err := parseHandover(handover)
	return err
}

func parseHandover(handover []byte) (*handedEngine, error) {
	var h handedEngine
	if err := gob.NewDecoder(bytes.NewReader(handover)).Decode(&h); err != nil {
		return nil, fmt.Errorf("the server's state cannot be read: %w", err)
	}
	if h.Version < 1 || h.Version > handoverVersion {
		return nil, fmt.Errorf("the server's state has version %d, and this release knows up to %d", h.Version, handoverVersion)
	}
	if err := h.check(); err != nil {
		return nil, fmt.Errorf("the server's state is inconsistent: %w", err)
	}
	return &h, nil
}

// check makes sure that whatever one part refers to exists, and has one owner.
func (h *handedEngine) check() error {
	if err := h.Store.Check(); err != nil {
		return err
	}
	if h.Shed.Keep > message.Lots || len(h.Volumes) > maxVolumes || len(h.Removed) > maxRemovals {
		return errors.New("too many lots or volumes")
	}
	var records []table.Record
	var taken [table.MaxConnections]bool
	writers := map[uint32]bool{}
	for _, c := range h.Connections {
		if c.ID < table.MaxConnections || taken[c.ID%table.MaxConnections] || len(c.Queues) > wire.MaxQueues {
			return fmt.Errorf("connection %d", c.ID)
		}
		for _, each := range c.Outcomes {
			if each.Context < 0 || each.Context >= wire.Contexts {
				return fmt.Errorf("context %d", each.Context)
			}
		}
		taken[c.ID%table.MaxConnections] = true
		if len(c.Queues) > 0 {
			writers[c.ID] = true
		}
		records = append(records, c.Queues...)
	}
	ids := map[uint64]bool{}
	for _, v := range h.Volumes {
		if ids[v.ID] || v.Writer != 0 && !writers[v.Writer] || !v.wellFormed() {
			return fmt.Errorf("volume %x", v.ID)
		}
		ids[v.ID] = true
		delete(writers, v.Writer)
		records = append(records, v.Save.Queues...)
		records = append(records, v.Columns...)
	}
	for _, v := range h.Destroyed {
		if v.Writer != 0 || !v.wellFormed() {
			return fmt.Errorf("removed volume %x", v.ID)
		}
		records = append(records, v.Columns...)
	}
	if len(writers) > 0 {
		return errors.New("a writer has no volume")
	}
	return table.CheckRecords(h.Records, records)
}

func (v *handedVolume) wellFormed() bool {
	for i := 1; i < len(v.Groups); i++ {
		if v.Groups[i] <= v.Groups[i-1] {
			return false
		}
	}
	return len(v.Groups) == len(v.Columns) && len(v.Save.Queues) <= wire.MaxQueues
}
