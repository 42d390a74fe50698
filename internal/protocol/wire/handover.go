package wire

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/inherit"
)

// Handover is a server's link as the next program inherits it, with the frames
// that wait in it. Later releases read it, by the names of the fields.
type Handover struct {
	Name      string
	Index     int
	Addr      MAC
	MTU       int
	EtherType uint16

	Socket, Door int // descriptors
	Ring         RingShape
	NextSlot     int
	Peers        []HandedPeer
}

// HandedPeer is a client on the server's own interface.
type HandedPeer struct {
	Socket int // a descriptor
	Filter Filter
}

// HandOver says what the next program inherits of a server's link. The link goes on working.
func HandOver(link Link, descriptors *inherit.Descriptors) (Handover, error) {
	l, ok := link.(*packetLink)
	if !ok {
		return Handover{}, errors.New("only a link on a network interface can be handed over")
	}
	i := l.iface
	h := Handover{
		Name: i.name, Index: i.index, Addr: i.addr, MTU: i.mtu, EtherType: i.etherType,
		Socket: descriptors.Pass(l.socket), Door: descriptors.Pass(l.local.door), Ring: l.shape, NextSlot: l.next,
	}
	for _, peer := range l.local.peers {
		h.Peers = append(h.Peers, HandedPeer{Socket: descriptors.Pass(peer.socket), Filter: peer.filter})
	}
	return h, nil
}

// Interface returns the interface as it was when the link was opened, which is how its clients know it.
func (h *Handover) Interface() *Interface {
	return &Interface{name: h.Name, index: h.Index, addr: h.Addr, mtu: h.MTU, etherType: h.EtherType}
}

// TakeOver returns the link. After a failure the caller must exec or exit.
func (h *Handover) TakeOver(descriptors *inherit.Descriptors) (Link, error) {
	l := &packetLink{iface: h.Interface(), socket: descriptors.Keep(h.Socket), shape: h.Ring, next: h.NextSlot}
	if err := l.start(); err != nil {
		return nil, fmt.Errorf("map the packet ring: %w", err)
	}
	if l.next < 0 || l.next >= len(l.slots) {
		return nil, fmt.Errorf("the packet ring has no slot %d", l.next)
	}
	if err := l.replaceFilter(); err != nil {
		return nil, fmt.Errorf("filter the packet socket: %w", err)
	}
	l.local.addr, l.local.door = h.Addr, descriptors.Keep(h.Door)
	for _, peer := range h.Peers {
		l.local.peers = append(l.local.peers, localPeer{socket: descriptors.Keep(peer.Socket), filter: peer.Filter, readable: true})
	}
	return l, nil
}

// replaceFilter lets in the frames that this release wants, which another may not.
func (l *packetLink) replaceFilter() error {
	program, err := Filter{}.compile()
	if err != nil {
		return err
	}
	var filter []unix.SockFilter
	for _, each := range program {
		filter = append(filter, unix.SockFilter{Code: each.Op, Jt: each.Jt, Jf: each.Jf, K: each.K})
	}
	return unix.SetsockoptSockFprog(l.socket, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
}
