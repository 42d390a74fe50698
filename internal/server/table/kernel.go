package table

import (
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/server/dedup"
)

// Kernel is a data path: the memory that a server keeps its tables and pages
// in, and whatever else answers requests from it.
type Kernel interface {
	dedup.Memory
	// Datapath says which path this is.
	Datapath() message.Datapath
	// Shared returns the shared tables.
	Shared() *Shared
	// AddColumn lets the kernel find a column. If it cannot, user space serves the column.
	AddColumn(key ColumnKey, record Record)
	// RemoveColumn undoes AddColumn.
	RemoveColumn(key ColumnKey)
	// Counters returns what the kernel has answered and dropped.
	Counters() message.Counters
	// Stop ends the answering. The memory stays until Close.
	Stop() error
	// Close releases everything. All slabs must have been freed.
	Close() error
}

// NewUser returns the data path on which user space answers everything.
func NewUser() Kernel { return &user{Memory: &dedup.Anonymous{}, shared: &Shared{}} }

type user struct {
	dedup.Memory
	shared *Shared
}

func (u *user) Datapath() message.Datapath  { return message.DatapathUser }
func (u *user) Shared() *Shared             { return u.shared }
func (u *user) AddColumn(ColumnKey, Record) {}
func (u *user) RemoveColumn(ColumnKey)      {}
func (u *user) Counters() message.Counters  { return message.Counters{} }
func (u *user) Stop() error                 { return nil }
func (u *user) Close() error                { return nil }
