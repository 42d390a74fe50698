package serve

import "github.com/memx/memx/internal/protocol/message"

// A stub is the file of a part that nobody relies on. It says only that the volume exists,
// and which servers hold its map. Without it, the servers that stopped empty could be the
// only ones to answer at boot, and an attach would create a second volume of the name.
//
// A stub is restored under a new tenancy, as an empty part that no map knows. So an old one
// does no harm, and the server goes on if it can be neither written nor removed.

// asStub returns the head of a volume's stub.
func (s summary) asStub() summary {
	s.Tenancy, s.Generation, s.Stamp, s.Established = 0, 0, message.Stamp{}, true
	return s
}

func (s *savedVolume) isStub() bool { return s.Tenancy == 0 }

// stubSuffices reports whether a stop has no more than a stub to write. A full file must be replaced by a full one.
func (e *Engine) stubSuffices(v *volume) bool {
	file := e.save.files[v.id]
	return !v.needed() && (file == nil || file.stub)
}

// nextStub returns a volume whose stub a stop has yet to try, or nil.
func (e *Engine) nextStub() *volume {
	for _, id := range e.volumeIDs() {
		v, file := e.volumes[id], e.save.files[id]
		if v.exists() && e.stubSuffices(v) && !e.hasCurrentFile(v) && !e.save.stop.failed[id] && (file == nil || !file.busy) {
			return v
		}
	}
	return nil
}

func (e *Engine) noteFailedStub(v *volume, err error) {
	if e.save.stop.mode == serving {
		return
	}
	e.save.stop.failed[v.id] = true
	e.config.Logger.Warn("cannot save that a volume exists: start its other servers before it is attached with --size", "volume", v.name, "error", err)
}
