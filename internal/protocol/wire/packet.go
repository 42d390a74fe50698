package wire

import (
	"errors"
	"fmt"
	"math/bits"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

const (
	// A client's ring holds the replies to a full window of calls, and
	// stays in the cache. A server's takes the windows of many clients.
	clientRingBytes = 1 << 20
	serverRingBytes = 4 << 20
	ringBlockBytes  = 64 << 10
	// ringHeadBytes covers what the kernel puts before a frame in its slot.
	ringHeadBytes = 80
	maxBusyTurns  = 4
)

// mmsghdr is the kernel's struct for sendmmsg.
type mmsghdr struct {
	header unix.Msghdr
	sent   uint32
}

// packetLink is an AF_PACKET socket. It receives through a mapped ring, so that
// polling needs no system call, and sends with sendmmsg.
type packetLink struct {
	iface  *Interface
	socket int
	shape  RingShape
	ring   []byte
	slots  []*unix.Tpacket2Hdr
	next   int

	messages  [outboxFrames]mmsghdr
	vectors   [outboxFrames]unix.Iovec
	polls     []unix.PollFd
	local     localPath
	busyTurns int // calls of Receive since the last poll

	closing sync.RWMutex // keeps Wake from writing to a reused descriptor
	wake    int
}

// Open implements Network. The link belongs to the calling thread's network namespace.
func (i *Interface) Open(filter Filter) (Link, error) {
	socket, err := i.listen(filter)
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("no permission for raw Ethernet on %q: run as root, or grant CAP_NET_RAW", i.name)
	} else if err != nil {
		return nil, fmt.Errorf("open a packet socket on %q: %w", i.name, err)
	}
	l := &packetLink{iface: i, socket: socket, wake: -1}
	if err := l.local.open(i, filter); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	ringBytes := clientRingBytes
	if filter.Port == 0 {
		ringBytes = serverRingBytes
	}
	l.shape = RingShape{Blocks: ringBytes / ringBlockBytes, BlockBytes: ringBlockBytes, SlotBytes: ringSlotBytes(i.mtu)}
	if err = l.makeRing(); err == nil {
		err = l.start()
	}
	if err != nil {
		_ = l.Close()
		return nil, fmt.Errorf("set up a packet ring on %q: %w", i.name, err)
	}
	// Without CAP_NET_ADMIN the default buffer stays, and a burst may be lost.
	_ = unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, ringBytes)
	return l, nil
}

// listen returns a bound socket that Go's poller does not watch: the poller
// would wake a thread for each frame that another thread is polling for.
func (i *Interface) listen(filter Filter) (int, error) {
	program, err := filter.compile()
	if err != nil {
		return -1, err
	}
	conn, err := packet.Listen(&net.Interface{Index: i.index}, packet.Raw, int(i.etherType), &packet.Config{Filter: program})
	if err != nil {
		return -1, err
	}
	defer func() { _ = conn.Close() }()
	raw, err := conn.SyscallConn()
	if err != nil {
		return -1, err
	}
	socket := -1
	controlErr := raw.Control(func(fd uintptr) { socket, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	return socket, errors.Join(controlErr, err)
}

// compile is Accepts as a socket filter, which also leaves out the frames for
// other hosts that a bridge floods.
func (f Filter) compile() ([]bpf.RawInstruction, error) {
	accept, reject := bpf.RetConstant{Val: 1 << 16}, bpf.RetConstant{}
	program := []bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Cond: bpf.JumpLessOrEqual, Val: unix.PACKET_BROADCAST, SkipTrue: 1},
		reject,
	}
	if f.Port == 0 {
		return bpf.Assemble(append(program,
			bpf.LoadExtension{Num: bpf.ExtLen},
			bpf.JumpIf{Cond: bpf.JumpLessThan, Val: portOffset + 4, SkipTrue: 4},
			bpf.LoadAbsolute{Off: flagsOffset, Size: 1},
			bpf.JumpIf{Cond: bpf.JumpBitsNotSet, Val: uint32(FlagReply), SkipTrue: 2},
			bpf.LoadAbsolute{Off: portOffset, Size: 4},
			bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 0, SkipTrue: 1},
			accept, reject))
	}
	port := bits.ReverseBytes32(f.Port) // a filter loads big-endian words
	second := port
	if f.Announcements {
		second = 0
	}
	return bpf.Assemble(append(program,
		bpf.LoadAbsolute{Off: flagsOffset, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpBitsNotSet, Val: uint32(FlagReply), SkipTrue: 4},
		bpf.LoadAbsolute{Off: portOffset, Size: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: port, SkipTrue: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: second, SkipTrue: 1},
		accept, reject))
}

func ringSlotBytes(mtu int) int {
	const cacheLine = 64
	return (ringHeadBytes + EthernetBytes + mtu + cacheLine - 1) / cacheLine * cacheLine
}

func ringSlots(ringBytes, mtu int) int {
	return ringBytes / ringBlockBytes * (ringBlockBytes / ringSlotBytes(mtu))
}

// RingShape is how a packet socket's ring is divided.
type RingShape struct{ Blocks, BlockBytes, SlotBytes int }

func (l *packetLink) makeRing() error {
	if err := unix.SetsockoptInt(l.socket, unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V2); err != nil {
		return err
	}
	s := l.shape
	return unix.SetsockoptTpacketReq(l.socket, unix.SOL_PACKET, unix.PACKET_RX_RING, &unix.TpacketReq{
		Block_size: uint32(s.BlockBytes), Block_nr: uint32(s.Blocks),
		Frame_size: uint32(s.SlotBytes), Frame_nr: uint32(s.Blocks * (s.BlockBytes / s.SlotBytes)),
	})
}

// start sets up this process's side of a socket that has its ring.
func (l *packetLink) start() (err error) {
	s := l.shape
	if l.ring, err = unix.Mmap(l.socket, 0, s.Blocks*s.BlockBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE); err != nil {
		return err
	}
	for block := range s.Blocks {
		for slot := range s.BlockBytes / s.SlotBytes {
			l.slots = append(l.slots, (*unix.Tpacket2Hdr)(unsafe.Pointer(&l.ring[block*s.BlockBytes+slot*s.SlotBytes])))
		}
	}
	for n := range l.messages {
		l.messages[n].header.Iov = &l.vectors[n]
		l.messages[n].header.SetIovlen(1)
	}
	l.wake, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	return err
}

func (l *packetLink) Send(frames [][]byte) {
	for len(frames) > 0 && l.socket >= 0 {
		count := 0
		for ; len(frames) > 0 && count < len(l.messages); frames = frames[1:] {
			if frame := frames[0]; !l.local.send(frame) {
				l.vectors[count].Base = &frame[0]
				l.vectors[count].SetLen(len(frame))
				count++
			}
		}
		l.transmit(l.messages[:count])
	}
}

func (l *packetLink) transmit(messages []mmsghdr) {
	for len(messages) > 0 {
		// The call does not block, and the scheduler would hand this thread's work to another.
		sent, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(l.socket),
			uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
		if errno != 0 {
			sent = 1 // the first frame is lost; the others may yet go
		}
		messages = messages[sent:]
	}
}

func (l *packetLink) Receive(limit int, handle func(frame []byte)) int {
	// A server that is never idle must still see its own host's clients.
	if l.busyTurns++; l.busyTurns > maxBusyTurns && l.local.serves() && l.socket >= 0 {
		_ = l.poll(0, -1)
	}
	count := l.local.receive((limit+1)/2, handle)
	for ; count < limit && l.slots != nil; count++ {
		slot := l.slots[l.next]
		if atomic.LoadUint32(&slot.Status)&unix.TP_STATUS_USER == 0 {
			break
		}
		handle(unsafe.Slice((*byte)(unsafe.Add(unsafe.Pointer(slot), slot.Mac)), slot.Snaplen))
		atomic.StoreUint32(&slot.Status, unix.TP_STATUS_KERNEL)
		if l.next++; l.next == len(l.slots) {
			l.next = 0
		}
	}
	return count
}

func (l *packetLink) Wait(timeout time.Duration) error {
	if l.socket < 0 {
		return net.ErrClosed
	}
	return l.poll(timeout, l.wake)
}

// poll leaves a Wake for later if wake is -1.
func (l *packetLink) poll(timeout time.Duration, wake int) error {
	l.busyTurns = 0
	l.polls = append(l.polls[:0], unix.PollFd{Fd: int32(l.socket), Events: unix.POLLIN}, unix.PollFd{Fd: int32(wake), Events: unix.POLLIN})
	l.polls = l.local.watch(l.polls)
	limit := unix.NsecToTimespec(int64(min(max(timeout, 0), time.Hour)))
	if _, err := unix.Ppoll(l.polls, &limit, nil); err != nil && !errors.Is(err, unix.EINTR) {
		return fmt.Errorf("wait for frames: %w", err)
	}
	l.local.notice(l.polls[2:])
	if l.polls[0].Revents&unix.POLLERR != 0 {
		// The interface went down. Reading the error clears it, and the
		// socket works again when the interface is back.
		_, _ = unix.GetsockoptInt(l.socket, unix.SOL_SOCKET, unix.SO_ERROR)
	}
	if l.polls[1].Revents != 0 {
		var count [8]byte
		_, _ = unix.Read(l.wake, count[:])
	}
	return nil
}

func (l *packetLink) Wake() {
	l.closing.RLock()
	defer l.closing.RUnlock()
	if l.wake >= 0 {
		one := [8]byte{1}
		_, _ = unix.Write(l.wake, one[:])
	}
}

func (l *packetLink) Close() error {
	l.closing.Lock()
	defer l.closing.Unlock()
	if l.socket < 0 {
		return net.ErrClosed
	}
	l.local.close()
	var errs []error
	if l.ring != nil {
		errs = append(errs, unix.Munmap(l.ring))
	}
	if l.wake >= 0 {
		errs = append(errs, unix.Close(l.wake))
	}
	errs = append(errs, unix.Close(l.socket))
	l.socket, l.wake, l.ring, l.slots = -1, -1, nil, nil
	return errors.Join(errs...)
}
