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
	for flush := l.flushes.head; flush != nil; flush = flush.next {
		if flush.Reserve {
			return wire.FlagRepair
		}
	}
	return 0
}
