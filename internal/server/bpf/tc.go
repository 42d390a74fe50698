package bpf

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A filter outlives a crash. Its name tells the next start that it is ours, and
// whether the qdisc is too.
const (
	filterName          = "memx"
	filterWithQdiscName = "memx+clsact"
)

// hookTC attaches by a tcx link, which goes with the process. Kernels before 6.6 have none.
func (s *site) hookTC(k *kernel) (string, error) {
	attachment, err := link.AttachTCX(link.TCXOptions{
		Program: k.program, Interface: s.Interface.Index(), Attach: ebpf.AttachTCXIngress,
	})
	if errors.Is(err, ebpf.ErrNotSupported) {
		return s.hookClsact(k)
	} else if err != nil {
		return "", err
	}
	k.attachment = attachment
	return "tcx", nil
}

func (s *site) hookClsact(k *kernel) (string, error) {
	f, err := openFilters(s.link)
	if err != nil {
		return "", err
	}
	if err := f.add(k.program, s.Interface.EtherType()); err != nil {
		f.handle.Close()
		return "", err
	}
	k.attachment = f
	return "clsact", nil
}

// filters are our tc filters on an interface. The handle stays in the
// interface's namespace wherever it is used.
type filters struct {
	handle *netlink.Handle
	link   netlink.Link
}

func openFilters(link netlink.Link) (*filters, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	return &filters{handle, link}, nil
}

func clearFilters(link netlink.Link) error {
	f, err := openFilters(link)
	if err != nil {
		return err
	}
	return f.Close()
}

func (f *filters) qdisc() netlink.Qdisc {
	return &netlink.GenericQdisc{QdiscType: "clsact", QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: f.link.Attrs().Index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}}
}

func (f *filters) add(program *ebpf.Program, etherType uint16) error {
	name := filterWithQdiscName
	if err := f.handle.QdiscAdd(f.qdisc()); errors.Is(err, unix.EEXIST) {
		name = filterName
	} else if err != nil {
		return fmt.Errorf("add a clsact qdisc: %w", err)
	}
	err := f.handle.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: f.link.Attrs().Index, Parent: netlink.HANDLE_MIN_INGRESS, Protocol: etherType},
		Fd:          program.FD(), Name: name, DirectAction: true,
	})
	if err == nil {
		return nil
	}
	if name == filterWithQdiscName {
		err = errors.Join(err, f.removeEmptyQdisc())
	}
	return fmt.Errorf("add a tc filter: %w", err)
}

// own returns the filters that are ours.
func (f *filters) own() (own []*netlink.BpfFilter, err error) {
	all, err := f.handle.FilterList(f.link, netlink.HANDLE_MIN_INGRESS)
	for _, filter := range all {
		if ours, ok := filter.(*netlink.BpfFilter); ok && (ours.Name == filterName || ours.Name == filterWithQdiscName) {
			own = append(own, ours)
		}
	}
	return own, err
}

func (f *filters) Update(program *ebpf.Program) error {
	own, err := f.own()
	if err != nil {
		return err
	}
	if len(own) == 0 {
		return errors.New("the tc filter has been removed")
	}
	return f.handle.FilterReplace(&netlink.BpfFilter{FilterAttrs: own[0].FilterAttrs, Fd: program.FD(), Name: own[0].Name, DirectAction: true})
}

// Close removes our filters, and our qdisc unless others have come to use it.
func (f *filters) Close() error {
	defer f.handle.Close()
	own, err := f.own()
	if errors.Is(err, unix.EOPNOTSUPP) {
		return nil // a kernel without tc
	} else if err != nil {
		return err
	}
	ownsQdisc := false
	for _, ours := range own {
		if err := f.handle.FilterDel(ours); err != nil {
			return err
		}
		ownsQdisc = ownsQdisc || ours.Name == filterWithQdiscName
	}
	if !ownsQdisc {
		return nil
	}
	return f.removeEmptyQdisc()
}

func (f *filters) removeEmptyQdisc() error {
	for _, parent := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
		if others, err := f.handle.FilterList(f.link, parent); err != nil || len(others) > 0 {
			return err
		}
	}
	return f.handle.QdiscDel(f.qdisc())
}
