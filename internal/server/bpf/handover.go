package bpf

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/inherit"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/dedup"
	"github.com/memx/memx/internal/server/table"
)

// At a reload the program stays attached and goes on answering. The next process image inherits
// the link and the maps, serves at once, and then swaps its own program in, since the verifier
// takes longer than clients wait.

// spareDescriptors are left for sockets and files, of which this host's clients take up to 1,024.
const spareDescriptors = 2048

const cannotReload = "this server will not be able to reload"

// inheritance is what is left to do after a takeover.
type inheritance struct {
	logger                 *slog.Logger
	program                bool // the attached one is the last image's
	unpublished, withdrawn []uint32
}

// userPath returns the user path, which can reload if that is wanted and possible.
func (s *site) userPath() table.Kernel {
	if !s.Reloadable {
		return table.NewUser()
	}
	user, err := table.NewReloadableUser()
	if err != nil {
		s.Logger.Warn(cannotReload, "error", err)
		return table.NewUser()
	}
	return user
}

// allowReload comes before the first slab.
func (k *kernel) allowReload(logger *slog.Logger) {
	index, err := dedup.NewIndex()
	if err != nil {
		logger.Warn(cannotReload, "error", err)
		return
	}
	k.index, k.descriptorLimit = index, descriptorLimit()
}

func descriptorLimit() int {
	var limit unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // fails only for a bad address
	most := int(min(limit.Cur, 1<<30))
	return max(most-spareDescriptors, most/2)
}

func (k *kernel) Hold() (release func()) {
	k.startReplacing()
	k.replacing.Wait()
	k.changing.Lock()
	return k.changing.Unlock
}

func (k *kernel) HandOver(descriptors *inherit.Descriptors) (table.Handover, error) {
	index, ok := k.index.Descriptor()
	if !ok {
		return table.Handover{}, errors.New("its index is not in a file: see the warning at its start")
	}
	h := table.Handover{
		Layout: table.LayoutVersion, Datapath: k.datapath, Index: descriptors.Pass(index),
		Shared: descriptors.Pass(k.maps.MemxShared.FD()), Pages: descriptors.Pass(k.maps.MemxSlabs.FD()),
		BPF: table.BPFHandover{
			Settings: descriptors.Pass(k.maps.MemxSettings.FD()), Counters: descriptors.Pass(k.maps.MemxCounters.FD()),
			Columns: descriptors.Pass(k.maps.MemxColumns.FD()),
		},
	}
	if attachment, isLink := k.attachment.(interface{ FD() int }); isLink {
		h.BPF.Link = descriptors.Pass(attachment.FD())
	} else {
		h.BPF.Clsact = true
	}
	err := k.handSlabsOver(&h, descriptors)
	return h, err
}

func (s *slabs) handSlabsOver(h *table.Handover, descriptors *inherit.Descriptors) error {
	h.Slabs = slices.Sorted(maps.Keys(s.inUse))
	for _, index := range h.Slabs {
		each := s.inUse[index]
		if each.descriptor < 0 {
			return errors.New("it needs an open file for each 8M that it holds, and had too few: raise LimitNOFILE= or `ulimit -Hn` for its next start")
		}
		h.BPF.Arrays = append(h.BPF.Arrays, descriptors.Pass(each.descriptor))
		select {
		case <-each.published:
		default:
			h.BPF.Unpublished = append(h.BPF.Unpublished, index)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	h.BPF.LastIndex, h.BPF.FreeIndexes = s.lastIndex, slices.Sorted(slices.Values(s.freeIndexes))
	for index := uint32(1); index <= s.lastIndex; index++ { // the spare, and those on their way out
		if _, free := slices.BinarySearch(h.BPF.FreeIndexes, index); !free && !s.Holds(index) {
			h.BPF.Withdrawn = append(h.BPF.Withdrawn, index)
		}
	}
	return nil
}

// CheckHandover reports whether TakeOver would work, and the kernel take this release's program.
func CheckHandover(h *table.Handover, network wire.Network) error {
	if err := h.Check(); err != nil || h.Datapath == message.DatapathUser {
		return err
	}
	k, err := load(h.Datapath, network, 0)
	if err != nil {
		return fmt.Errorf("load the %v program: %s", h.Datapath, cause(err))
	}
	return k.Close()
}

// TakeOver returns the data path that the last program handed over. After a
// failure the caller must exec or exit, since what was opened is not closed.
func TakeOver(config Config, h *table.Handover, descriptors *inherit.Descriptors) (table.Reloadable, error) {
	if err := h.Check(); err != nil {
		return nil, err
	}
	if h.Datapath == message.DatapathUser {
		return table.TakeOverUser(h, descriptors)
	}
	k := &kernel{datapath: h.Datapath, inherited: inheritance{
		logger: config.Logger, program: true, unpublished: h.BPF.Unpublished, withdrawn: h.BPF.Withdrawn,
	}}
	var errs [6]error
	k.maps.MemxShared, errs[0] = openMap(h.Shared)
	k.maps.MemxSlabs, errs[1] = openMap(h.Pages)
	k.maps.MemxSettings, errs[2] = openMap(h.BPF.Settings)
	k.maps.MemxCounters, errs[3] = openMap(h.BPF.Counters)
	k.maps.MemxColumns, errs[4] = openMap(h.BPF.Columns)
	errs[5] = k.openAttachment(config.Interface, &h.BPF)
	if err := errors.Join(errs[:]...); err != nil {
		return nil, fmt.Errorf("open the %v program's maps and link: %w", h.Datapath, err)
	}
	var err error
	if k.sharedMemory, err = mapMemory(k.maps.MemxShared); err != nil {
		return nil, err
	}
	k.slabs = newSlabs(k.maps.MemxSlabs)
	if k.index, err = dedup.OpenIndex(descriptors.Keep(h.Index)); err != nil {
		return nil, err
	}
	k.descriptorLimit, k.lastIndex, k.freeIndexes = descriptorLimit(), h.BPF.LastIndex, h.BPF.FreeIndexes
	k.unmapped = h.Slabs
	published := make(chan struct{})
	close(published)
	for i, index := range h.Slabs {
		k.inUse[index] = slab{index: index, published: published, descriptor: descriptors.Keep(h.BPF.Arrays[i])}
	}
	return k, nil
}

func openMap(descriptor int) (*ebpf.Map, error) {
	copied, err := inherit.Copy(descriptor)
	if err != nil {
		return nil, err
	}
	return ebpf.NewMapFromFD(copied)
}

func (k *kernel) openAttachment(iface *wire.Interface, h *table.BPFHandover) (err error) {
	if h.Clsact {
		k.attachment, err = openFilters(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: iface.Index()}})
		return err
	}
	copied, err := inherit.Copy(h.Link)
	if err == nil {
		k.attachment, err = link.NewFromFD(copied)
	}
	return err
}

func (k *kernel) Resume() {
	for _, index := range k.inherited.unpublished {
		each := k.inUse[index]
		each.published = make(chan struct{})
		k.inUse[index] = each
		k.background.Go(func() {
			defer close(each.published)
			k.change(k.publishing, func() error { return k.outer.Put(index, uint32(each.descriptor)) })
		})
	}
	for _, index := range k.inherited.withdrawn {
		k.background.Go(func() { k.unpublish(index) })
	}
}

// MapSome leaves the program for last. Verifying it takes a processor, which the server needs to catch up.
func (k *kernel) MapSome() (more bool) {
	if k.slabs.MapSome() {
		return true
	}
	k.startReplacing()
	return false
}

// startReplacing has an inherited program replaced in the background, unless that has begun already.
func (k *kernel) startReplacing() {
	if !k.inherited.program {
		return
	}
	k.replaceOnce.Do(func() {
		k.replacing.Go(func() {
			if err := k.replaceProgram(); err != nil {
				k.inherited.logger.Warn("the earlier release's BPF program goes on answering; reload again to replace it", "error", cause(err))
			}
		})
	})
}

func (k *kernel) replaceProgram() error {
	spec, err := loadResponder()
	if err != nil {
		return err
	}
	spec.Maps[responderMapMemxColumns].MaxEntries = k.maps.MemxColumns.MaxEntries()
	collection, program, err := loadCollection(spec, k.datapath, map[string]*ebpf.Map{
		responderMapMemxShared: k.maps.MemxShared, responderMapMemxSlabs: k.maps.MemxSlabs, responderMapMemxSettings: k.maps.MemxSettings,
		responderMapMemxCounters: k.maps.MemxCounters, responderMapMemxColumns: k.maps.MemxColumns,
	})
	if err != nil {
		return err
	}
	collection.Close()
	k.program = program
	return k.attachment.Update(program)
}
