package lane

import "github.com/memx/memx/internal/protocol/wire"

// reserveFlag returns the flag with which a full server takes a write, if the
// op's request has asked for that.
func (l *Lane) reserveFlag(o *op) wire.Flags {
	if o.request != nil && o.request.Reserve {
		return wire.FlagRepair
	}
	if o.entry == nil {
		return 0
	}
	if l.flushMayUseReserve() {
		return wire.FlagRepair
	}
	o.unreserved = true
	return 0
}

func (l *Lane) flushMayUseReserve() bool {
	for flush := l.flushes.head; flush != nil; flush = flush.next {
		if flush.Reserve {
			return true
		}
	}
	return false
}

// predatesReserve reports whether a buffered row was sent before a flush came that may use
// the reserve. That it was declined then says nothing about the room for that flush.
func (l *Lane) predatesReserve(o *op) bool { return o.unreserved && l.flushMayUseReserve() }
