package table

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/inherit"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/server/dedup"
)

// LayoutVersion names the layout and the meaning of the memory that one release inherits from
// another: this package's structs, the BPF maps, and dedup's index. The earlier release's
// BPF program also goes on for a moment beside the later one's engine.
const LayoutVersion = 1

// Reloadable is a Kernel whose memory, and whose answering, outlast an exec.
type Reloadable interface {
	Kernel
	// Hold waits for the system calls under way in the background, which an exec would wait
	// for, and puts off further ones. Unlike the other methods, any goroutine may call it.
	Hold() (release func())
	// HandOver says what the next program inherits.
	HandOver(descriptors *inherit.Descriptors) (Handover, error)
	// Resume is called once a takeover is final. Before it, nothing that was inherited changes.
	Resume()
	// MapSome brings a little of what was inherited into the page tables, where it is
	// locked and the OOM killer counts it. It is called between the engine's turns, and
	// reports whether more is left.
	MapSome() (more bool)
}

// Handover is a Reloadable's state. Later releases read it, by the names of the fields.
type Handover struct {
	Layout   int
	Datapath message.Datapath
	Slabs    []uint32
	// These are descriptors. Pages has all the slabs on the user path, and is the map of them on the others.
	Index, Shared, Pages int
	BPF                  BPFHandover
}

// BPFHandover is the rest of a Handover on the xdp and tc paths.
type BPFHandover struct {
	// These are descriptors. There is an array for each slab, and no Link for a clsact filter.
	Arrays                      []int
	Settings, Counters, Columns int
	Link                        int
	Clsact                      bool
	// Unpublished slabs may be missing from the map of slabs, and Withdrawn ones may still be in it.
	Unpublished, Withdrawn []uint32
	LastIndex              uint32
	FreeIndexes            []uint32
}

// Check reports whether this release can use the memory.
func (h *Handover) Check() error {
	if h.Layout != LayoutVersion {
		return fmt.Errorf("the server's tables have layout %d, and this release needs %d", h.Layout, LayoutVersion)
	}
	if h.Datapath != message.DatapathUser && len(h.BPF.Arrays) != len(h.Slabs) {
		return fmt.Errorf("%d arrays for %d slabs", len(h.BPF.Arrays), len(h.Slabs))
	}
	return nil
}

const sharedBytes = int(unsafe.Sizeof(Shared{}))

// reloadableUser is the user path with its memory in files.
type reloadableUser struct {
	user
	file         *dedup.File
	sharedFile   int
	sharedMemory []byte
	untouched    []uint32 // inherited slabs
	touchedBytes int      // of the first
}

// NewReloadableUser is NewUser for a server that can reload.
func NewReloadableUser() (Reloadable, error) {
	index, err := dedup.NewIndex()
	if err != nil {
		return nil, err
	}
	file, err := dedup.NewFile(index)
	if err != nil {
		return nil, errors.Join(err, index.Close())
	}
	sharedFile, err := inherit.NewMemory("memx-tables", int64(sharedBytes))
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	u, err := openUser(file, sharedFile)
	if err != nil {
		return nil, errors.Join(err, file.Close(), unix.Close(sharedFile))
	}
	return u, nil
}

// TakeOverUser returns the user path that the last program handed over.
func TakeOverUser(h *Handover, descriptors *inherit.Descriptors) (Reloadable, error) {
	index, err := dedup.OpenIndex(descriptors.Keep(h.Index))
	if err != nil {
		return nil, err
	}
	u, err := openUser(dedup.OpenFile(descriptors.Keep(h.Pages), h.Slabs, index), descriptors.Keep(h.Shared))
	if err != nil {
		return nil, err
	}
	u.untouched = h.Slabs
	return u, nil
}

func openUser(file *dedup.File, sharedFile int) (*reloadableUser, error) {
	memory, err := inherit.Map(sharedFile, 0, sharedBytes)
	if err != nil {
		return nil, err
	}
	shared := (*Shared)(unsafe.Pointer(unsafe.SliceData(memory)))
	return &reloadableUser{user: user{Memory: file, shared: shared}, file: file, sharedFile: sharedFile, sharedMemory: memory}, nil
}

func (u *reloadableUser) Hold() (release func()) { return func() {} }

func (u *reloadableUser) HandOver(descriptors *inherit.Descriptors) (Handover, error) {
	index, _ := u.Index().Descriptor()
	pages, slabs := u.file.HandOver()
	return Handover{
		Layout: LayoutVersion, Datapath: message.DatapathUser, Slabs: slabs,
		Index: descriptors.Pass(index), Shared: descriptors.Pass(u.sharedFile), Pages: descriptors.Pass(pages),
	}, nil
}

func (u *reloadableUser) Resume() { inherit.Touch(u.sharedMemory) }

func (u *reloadableUser) MapSome() (more bool) {
	if len(u.untouched) == 0 {
		return u.Index().TouchSome()
	}
	if index := u.untouched[0]; u.Holds(index) {
		inherit.Touch(u.Slab(index)[u.touchedBytes:][:inherit.TouchBytes])
	}
	u.touchedBytes += inherit.TouchBytes
	if u.touchedBytes == dedup.SlabBytes {
		u.untouched, u.touchedBytes = u.untouched[1:], 0
	}
	return true
}

func (u *reloadableUser) Close() error {
	return errors.Join(u.file.Close(), unix.Munmap(u.sharedMemory), unix.Close(u.sharedFile))
}
