package bpf

import (
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/zeebo/xxh3"

	"github.com/memx/memx/internal/host/inherit"
	"github.com/memx/memx/internal/host/lab"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/dedup"
	"github.com/memx/memx/internal/server/serve"
	"github.com/memx/memx/internal/server/table"
)

// takeOver does to a held kernel what an exec does: the next has copies of the descriptors,
// and the rest is closed with no further change to the maps or the interface.
func (h *host) takeOver(old *kernel, release func()) *kernel {
	var descriptors inherit.Descriptors
	state, err := old.HandOver(&descriptors)
	check(h.t, err)
	descriptors = inherit.Descriptors{}
	numbers := []*int{&state.Index, &state.Shared, &state.Pages, &state.BPF.Settings, &state.BPF.Counters, &state.BPF.Columns}
	if !state.BPF.Clsact {
		numbers = append(numbers, &state.BPF.Link)
	}
	for i := range state.BPF.Arrays {
		numbers = append(numbers, &state.BPF.Arrays[i])
	}
	for _, number := range numbers {
		*number, err = inherit.Copy(*number)
		check(h.t, err)
		descriptors.Pass(*number)
	}
	old.stopChanges()
	release()
	if filters, isClsact := old.attachment.(*filters); isClsact {
		filters.handle.Close()
		old.attachment = nil
	}
	for index := range old.inUse {
		old.FreeSlab(index)
	}
	check(h.t, old.Close())
	next := inside(h, func() (table.Reloadable, error) { return TakeOver(h.config(""), &state, &descriptors) })
	descriptors.Settle()
	return next.(*kernel)
}

func (h *host) attachReloadable(mode string) *kernel {
	var k *kernel
	if mode == "clsact" || mode == "native" {
		k = h.force(mode)
	} else {
		k = h.attach(map[string]string{"generic": "xdp", "tc": "tc"}[mode]).(*kernel)
	}
	k.allowReload(slog.New(slog.DiscardHandler))
	return k
}

func TestTakeOver(t *testing.T) {
	for _, mode := range []string{"native", "generic", "tc", "clsact"} {
		t.Run(mode, func(t *testing.T) {
			server, peer := newHosts(t, lab.Config{MTU: 1500, GRO: mode == "native"})
			k := server.attachReloadable(mode)
			hooks := server.hooks()
			serverLink := inside(server, func() (wire.Link, error) { return server.iface.Open(wire.Filter{}) })
			defer serverLink.Close()
			peerLink := inside(peer, func() (wire.Link, error) { return peer.iface.Open(wire.Filter{Port: 1}) })
			defer peerLink.Close()
			engine := newEngine(server.iface, k, serverLink.Send)
			c := connect(t, peer.iface, server.iface.Addr(), exchangeOver(peerLink, func() {
				if engine != nil {
					serverLink.Receive(8, func(frame []byte) { engine.Receive(0, frame) })
					engine.Tick(0)
				}
			}))
			c.pads = k.Shared().Pad.Load() != 0
			c.control(wire.OpCreate, 0, nil)
			c.write(0, 0, pattern(1))
			handover, err := engine.HandOver()
			check(t, err)
			k.background.Wait()
			k, engine = server.takeOver(k, k.Hold()), nil

			// The kernel answers while there is no engine, and the next one deduplicates behind it.
			c.write(0, 1, pattern(1))
			engine, err = serve.TakeOver(serve.Config{
				Network: server.iface, Send: serverLink.Send, Keys: testKeys, Kernel: k, Name: "test",
				CapacityBytes: testCapacityBytes, ClientTTL: time.Hour, Logger: slog.New(slog.DiscardHandler),
			}, handover)
			check(t, err)
			if used := engine.Describe().UsedBytes; used != wire.PageBytes || len(k.lonePages) == 0 {
				t.Errorf("two equal pages take %d bytes, and %d were mapped by themselves", used, len(k.lonePages))
			}
			k.Resume()
			for k.MapSome() {
			}
			k.replacing.Wait()
			server.expectProgram(k, hooks)
			if c.read(0, 0) != *pattern(1) || c.read(0, 1) != *pattern(1) || engine.Describe().ReadsKernel != 2 {
				t.Errorf("the new program does not answer rightly: %+v", engine.Describe().Counters)
			}
			check(t, k.Stop())
			engine.Close()
			check(t, k.Close())
			server.expectHooks("")
		})
	}
}

// expectProgram checks that a kernel's own program has taken the place of the one that it inherited.
func (h *host) expectProgram(k *kernel, hooks string) {
	h.t.Helper()
	h.expectHooks(hooks)
	if strings.Contains(h.log.String(), "level=WARN") {
		h.t.Fatal(&h.log)
	}
	info, err := k.program.Info()
	check(h.t, err)
	id, _ := info.ID()
	for _, filter := range inside(h, func() ([]netlink.Filter, error) { return netlink.FilterList(h.link, netlink.HANDLE_MIN_INGRESS) }) {
		if got := filter.(*netlink.BpfFilter).Id; got != int(id) {
			h.t.Errorf("the filter has program %d, want %d", got, id)
		}
	}
}

func TestTheNextProgramFinishesTheChangesToTheSlabs(t *testing.T) {
	server, _ := newHosts(t, lab.Config{MTU: 1500})
	k := server.attachReloadable("tc")
	freed, _, err := k.NewSlab()
	check(t, err)
	k.background.Wait()
	release := k.Hold()
	added, memory, err := k.NewSlab()
	check(t, err)
	memory[0] = 7
	k.FreeSlab(freed)
	k = server.takeOver(k, release)
	defer k.Close()
	defer k.FreeSlab(added)
	k.Resume()
	k.background.Wait()
	var id uint32
	if err := k.outer.Lookup(freed, &id); !errors.Is(err, ebpf.ErrKeyNotExist) {
		t.Errorf("the freed slab: %v", err)
	}
	check(t, k.outer.Lookup(added, &id))
	if held := int(k.lastIndex) - len(k.freeIndexes); held != 1 || k.Slab(added)[0] != 7 {
		t.Errorf("%d indexes are held, and the slab starts with %d", held, k.Slab(added)[0])
	}
}

func TestSlabSpecMatchesTheObject(t *testing.T) {
	spec, err := loadResponder()
	check(t, err)
	ours, theirs := slabSpec(), spec.Maps[responderMapMemxSlabs].InnerMap
	if ours.Type != theirs.Type || ours.Flags != theirs.Flags || ours.KeySize != theirs.KeySize || ours.MaxEntries != theirs.MaxEntries {
		t.Errorf("%v is not %v", ours, theirs)
	}
}

func describeLayout(t reflect.Type) string {
	switch t.Kind() {
	case reflect.Array:
		return fmt.Sprintf("[%d]%s", t.Len(), describeLayout(t.Elem()))
	case reflect.Struct:
		var fields string
		for field := range t.Fields() {
			if field.Name != "_" {
				fields += fmt.Sprintf("%d:%s ", field.Offset, describeLayout(field.Type))
			}
		}
		return fmt.Sprintf("{%s}%d", fields, t.Size())
	default:
		return t.Kind().String()
	}
}

func TestTheLayoutIsThatOfItsVersion(t *testing.T) {
	layout := fmt.Sprint(dedup.SlabPages, dedup.MaxSlabs, table.RecordBytes)
	store := reflect.TypeFor[dedup.Store]()
	buckets, _ := store.FieldByName("buckets")
	slabs, _ := store.FieldByName("slabs")
	pages, _ := slabs.Type.Elem().Elem().FieldByName("pages")
	for _, each := range []reflect.Type{
		reflect.TypeFor[table.Shared](), reflect.TypeFor[table.Column](), reflect.TypeFor[table.Queue](),
		reflect.TypeFor[settings](), reflect.TypeFor[counters](), buckets.Type.Elem(), pages.Type.Elem(),
	} {
		layout += describeLayout(each)
	}
	layouts := map[int]uint64{1: 0x4e5a47f2bc42bb5a}
	if got := xxh3.HashString(layout); got != layouts[table.LayoutVersion] {
		t.Errorf("the layout is now %#x. If a release has the last one, raise table.LayoutVersion, or its servers will be misread at a reload", got)
	}
}
