package serve

import (
	"cmp"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// StopMode says what a server saves when it stops.
type StopMode uint8

const (
	serving StopMode = iota
	// SaveAll saves every part of a volume that may be needed, and tries to leave stubs of the others.
	SaveAll
	// SaveLogs saves only the write-back logs, and only if there is a StateDir.
	SaveLogs
	// SaveLogsOrFail is SaveLogs, but fails if a part that may be needed is left unsaved.
	SaveLogsOrFail
)

type stopState struct {
	mode   StopMode
	failed map[uint64]bool // the volumes that could not be saved
	err    error           // the first reason
}

func (s *stopState) fail(v *volume, err error) {
	s.failed[v.id] = true
	s.err = cmp.Or(s.err, err)
}

// Stop has the engine fall silent, as if the server were down, and save what it holds.
// Tick must be called until Stopped reports the end. A second call may change the mode.
func (e *Engine) Stop(mode StopMode) {
	s := &e.save
	s.stop, s.tendAt = stopState{mode: mode, failed: map[uint64]bool{}}, 0
	if s.draft != nil && s.draft.logOnly != (mode != SaveAll) {
		e.discardDraft()
	}
	for _, file := range s.files {
		file.unwanted = false
	}
	for _, v := range e.volumes {
		e.updateKernel(v)
	}
}

// Stopped reports whether the saving that Stop began has ended, and why any of it failed.
func (e *Engine) Stopped() (done bool, err error) {
	s := &e.save
	if s.draft != nil || len(s.pending) > 0 || e.nextToSave() != nil {
		return false, nil
	}
	for _, v := range e.volumes {
		hasPlace := e.config.StateDir != nil && (s.stop.mode == SaveAll || v.hasLog())
		if !hasPlace && s.stop.mode != SaveLogs && e.unsaved(v) {
			return true, ErrNoStateDir
		}
	}
	return true, s.stop.err
}

// Resume undoes Stop. The files that were written stay until their volumes change.
func (e *Engine) Resume() {
	s := &e.save
	s.stop, s.tendAt = stopState{}, 0
	if s.draft != nil {
		e.discardDraft()
	}
	for _, v := range e.volumes {
		e.updateKernel(v)
	}
}

// unsaved reports whether a stop would have to write a file for a volume.
func (e *Engine) unsaved(v *volume) bool { return !e.stubSuffices(v) && !e.hasCurrentFile(v) }

func (e *Engine) hasCurrentFile(v *volume) bool {
	file := e.save.files[v.id]
	return file != nil && file.current && file.summary == summarize(v)
}

// nextToSave returns nil if a stop has nothing more to begin. Logs come first: a disk
// elsewhere is not whole without its log. Stubs come last, and take only the room that is left.
func (e *Engine) nextToSave() (next *volume) {
	s := &e.save
	if e.config.StateDir == nil {
		return nil
	}
	for _, id := range e.volumeIDs() {
		v, file := e.volumes[id], s.files[id]
		switch {
		case !e.unsaved(v) || s.stop.failed[id] || file != nil && file.busy:
		case v.hasLog():
			return v
		case next == nil && s.stop.mode == SaveAll:
			next = v
		}
	}
	if next == nil && s.stop.mode == SaveAll {
		return e.nextStub()
	}
	return next
}

// UnsavedBytes returns about how much Stop with SaveAll would write for write-back logs and
// for other volumes, and 0 only for nothing. It looks at every column.
func (e *Engine) UnsavedBytes() (logBytes, otherBytes int64) {
	for _, v := range e.volumes {
		switch {
		case !e.unsaved(v):
		case v.hasLog():
			logBytes += v.savedBytes()
		default:
			otherBytes += v.savedBytes()
		}
	}
	return logBytes, otherBytes
}

func (v *volume) savedBytes() int64 {
	total := int64(wire.PageBytes)
	if v.copy != nil {
		total += v.copy.Bytes()
	}
	for _, column := range v.columns {
		column.Lock.Lock()
		for row := range wire.Rows {
			if inUse(column.Slots[row], &column.Seals[row]) {
				total += savedRowBytes
			}
		}
		column.Lock.Unlock()
	}
	return total
}

// NoteMissingFiles names volumes whose files are no longer where they were saved, so that a stop saves them again.
func (e *Engine) NoteMissingFiles(ids []uint64) {
	for _, id := range ids {
		if file := e.save.files[id]; file != nil {
			file.current, file.durable = false, false
		}
	}
}

// Removals returns the records of removed volumes, for a server that was away to ask about after this one's restart.
func (e *Engine) Removals() (records []byte) {
	for _, record := range e.removedVolumes() {
		records = message.Append(records, record)
	}
	return records
}
