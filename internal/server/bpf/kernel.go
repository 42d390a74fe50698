package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"structs"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/inherit"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/table"
)

// capacityPerColumnBytes sizes the index for columns that hold seven distinct
// pages on average; user space serves any beyond that. The buckets take at most
// 0.1% of the capacity, and the entries of a full index about 0.2%.
const capacityPerColumnBytes = 32 << 10

// settings mirrors the struct in maps.h.
type settings struct {
	_             structs.HostLayout
	Address       wire.MAC
	EtherType     [2]byte
	MaxFrameBytes uint32
	MaxReplyBytes uint32
	KeepFragments uint32
}

// counters mirrors the struct in maps.h.
type counters struct {
	_                                         structs.HostLayout
	Reads, Writes, Malformed, Unauthenticated uint64
}

// kernel is a loaded responder and its memory.
type kernel struct {
	*slabs
	datapath     message.Datapath
	program      *ebpf.Program
	maps         responderMaps
	settings     settings
	sharedMemory []byte
	attachment   attachment
	closed       bool

	inherited   inheritance
	replaceOnce sync.Once
	replacing   sync.WaitGroup // of the program that was inherited
}

// attachment is a program's place on an interface.
type attachment interface {
	// Update puts another program there, with no gap.
	Update(program *ebpf.Program) error
	Close() error
}

// load returns a responder that is not attached yet.
func load(datapath message.Datapath, network wire.Network, capacityBytes int64) (*kernel, error) {
	spec, err := loadResponder()
	if err != nil {
		return nil, err
	}
	spec.Maps[responderMapMemxColumns].MaxEntries = uint32(max(capacityBytes/capacityPerColumnBytes, 1))
	k := &kernel{datapath: datapath}
	if err := k.loadProgram(spec); err != nil {
		return nil, err
	}
	k.slabs = newSlabs(k.maps.MemxSlabs)
	frameBytes := uint32(wire.EthernetBytes + network.MTU())
	k.settings = settings{Address: network.Addr(), MaxFrameBytes: frameBytes, MaxReplyBytes: frameBytes}
	binary.BigEndian.PutUint16(k.settings.EtherType[:], network.EtherType())
	if k.sharedMemory, err = mapMemory(k.maps.MemxShared); err == nil {
		err = k.applySettings()
	}
	if err != nil {
		return nil, errors.Join(err, k.Close())
	}
	return k, nil
}

func (k *kernel) loadProgram(spec *ebpf.CollectionSpec) error {
	collection, program, err := loadCollection(spec, k.datapath, nil)
	if err != nil {
		return err
	}
	defer collection.Close()
	if err := collection.Assign(&k.maps); err != nil {
		return errors.Join(err, program.Close())
	}
	k.program = program
	return nil
}

// loadCollection has the kernel verify only the program that is going to run. It makes the maps that it is not given.
func loadCollection(spec *ebpf.CollectionSpec, datapath message.Datapath, given map[string]*ebpf.Map) (*ebpf.Collection, *ebpf.Program, error) {
	wanted, other := responderProgMemxTc, responderProgMemxXdp
	if datapath == message.DatapathXDP {
		wanted, other = other, wanted
	}
	delete(spec.Programs, other)
	collection, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: given})
	if err != nil {
		return nil, nil, err
	}
	return collection, collection.DetachProgram(wanted), nil
}

// mapMemory maps the one value of an array. The mapping keeps the array alive.
func mapMemory(array *ebpf.Map) ([]byte, error) {
	return inherit.Map(array.FD(), 0, int(array.ValueSize()))
}

func (k *kernel) applySettings() error { return k.maps.MemxSettings.Put(uint32(0), &k.settings) }

func (k *kernel) Datapath() message.Datapath { return k.datapath }

func (k *kernel) Shared() *table.Shared {
	return (*table.Shared)(unsafe.Pointer(unsafe.SliceData(k.sharedMemory)))
}

func (k *kernel) AddColumn(key table.ColumnKey, record table.Record) {
	_ = k.maps.MemxColumns.Put(&key, &record) // if the index is full, requests are passed
}

func (k *kernel) RemoveColumn(key table.ColumnKey) {
	_ = k.maps.MemxColumns.Delete(&key) // it may never have fitted
}

func (k *kernel) Counters() message.Counters {
	var perCPU []counters
	_ = k.maps.MemxCounters.Lookup(uint32(0), &perCPU) // fails only after Close
	var sum message.Counters
	for _, c := range perCPU {
		sum.ReadsKernel += c.Reads
		sum.WritesKernel += c.Writes
		sum.Malformed += c.Malformed
		sum.Unauthenticated += c.Unauthenticated
	}
	return sum
}

// Stop need not wait for a program that is still running: the kernel has
// mappings of its own, and keeps the maps until the last run has ended.
func (k *kernel) Stop() error {
	k.stopChanges()
	k.replaceOnce.Do(func() {}) // none may begin from now on
	k.replacing.Wait()
	attachment := k.attachment
	if k.attachment = nil; attachment == nil {
		return nil
	}
	if err := attachment.Close(); err != nil {
		return fmt.Errorf("detach the %v program: %w", k.datapath, err)
	}
	return nil
}

func (k *kernel) Close() error {
	if k.closed {
		return net.ErrClosed
	}
	k.closed = true
	err := k.Stop()
	k.closeSlabs()
	if k.sharedMemory != nil {
		err = errors.Join(err, unix.Munmap(k.sharedMemory))
	}
	err = errors.Join(err, k.program.Close(), k.maps.Close(), k.index.Close())
	k.program, k.sharedMemory = nil, nil
	return err
}
