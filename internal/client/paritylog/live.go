package paritylog

import "github.com/memx/memx/internal/client/layer"

// LiveBytes returns how much of the log is current.
func (l *Log) LiveBytes() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.livePages * layer.PageBytes
}

// DeviceBytes returns how much data leaves the cleaner its spare share of a store's room.
func DeviceBytes(storeBytes int64) int64 { return storeBytes / (spareShare + 1) * spareShare }
