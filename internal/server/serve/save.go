package serve

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/table"
)

// A server saves its part of every volume when it stops, and its part of a write-back log
// when the writer vanishes. After a restart it serves the file under the same tenancy.
// That is right only if it has changed nothing since, so a request that would change the
// volume gets no answer while there is a file. It has the file removed, and its
// retransmission is served.
//
//	            stop, or a log's writer vanishes           commit
//	no file ───────────────────────────────────▶ draft ───────────▶ file ◀── Restore
//	   ▲                                           │                  │
//	   ├────────── a request, or an error ─────────┘                  │
//	   └────────── removed, since a request waits or the volume is gone

const (
	// saveAfter the last ping, a writer has had two chances to renew a lease that lapsed.
	saveAfter = message.Lease + time.Second
	saveRetry = 5 * time.Second

	// MaxFileOps bounds the operations that a StateDir has started and not reported.
	MaxFileOps = 16
	// maxAppends keeps the disk busy, and leaves room for removals.
	maxAppends = 8
)

// ErrNoStateDir means that a server has nowhere to save.
var ErrNoStateDir = errors.New("there is no state directory")

// StateDir keeps a file for each volume, and one draft. It works in the background, and
// has Tick called when an operation has ended.
type StateDir interface {
	// Start queues an operation. They are carried out in order.
	Start(op FileOp)
	// Result reports whether the oldest operation that it has not reported has ended, and how.
	Result() (done bool, err error)
}

// FileAction is what a FileOp does.
type FileAction uint8

const (
	// FileAppend adds to the draft, which starts empty at offset 0.
	FileAppend FileAction = iota
	// FileCommit durably makes the draft the volume's file.
	FileCommit
	// FileDiscard drops the draft.
	FileDiscard
	// FileRemove durably removes the volume's file.
	FileRemove
	// FileSetAside durably keeps the volume's file from being restored, and does not destroy it.
	FileSetAside
)

// FileOp is an operation of a StateDir.
type FileOp struct {
	Action FileAction
	ID     uint64
	IsLog  bool
	Offset int64
	Data   []byte // the engine's again once the result is reported
}

// saveState is the engine's.
type saveState struct {
	files   map[uint64]*savedFile
	draft   *draft
	pending []pendingOp
	buffers [][]byte
	tendAt  time.Duration
	stop    stopState
}

type pendingOp struct {
	FileOp
	draft *draft
}

// savedFile stands for a file that may exist. It can outlive its volume.
type savedFile struct {
	volume *volume // nil if the file could not be restored
	// durable says that the file is known to be there.
	durable bool
	// current says that no request has been let through since summary was taken.
	current bool
	summary summary
	// busy says that it is being committed or removed.
	busy bool
	// unwanted says that a request waits for its removal.
	unwanted bool
	// stub says that it is known to be only a stub, which no change makes wrong.
	stub    bool
	retryAt time.Duration
}

// draft is a save under way.
type draft struct {
	volume    *volume
	summary   summary
	logOnly   bool
	stub      bool
	offset    int64
	nextGroup uint32
	appends   int // those that are pending
	complete  bool
}

// volumeSaveState is a volume's.
type volumeSaveState struct {
	// queues are those of the writer that the volume had when it was saved, until the next Open.
	queues []table.Record
	// keepsFile says that the writer opened it with KeepSaved.
	keepsFile bool
	retryAt   time.Duration
	warned    bool
}

// effect is what a request does to a volume.
type effect uint8

const (
	changesNothing effect = iota
	leavesFileRight
	outdatesFile
)

// effectOf returns the volume that a request is about, and what it could do to that.
func (e *Engine) effectOf(c *connection, m *wire.Message) (id uint64, what effect) {
	switch {
	case m.Op == wire.OpOpen:
		open, _, _ := message.Cut[message.Open](m.Payload)
		v := e.volumes[open.ID]
		if c.fenced || e.mayOpen(v, &open) != wire.StatusOK {
			return 0, changesNothing
		}
		if v != nil && extensionOf[message.Open, message.OpenExtension](m).KeepSaved {
			return open.ID, leavesFileRight
		}
		return open.ID, outdatesFile
	case m.Op == wire.OpRemove:
		remove, _, _ := message.Cut[message.Remove](m.Payload)
		return remove.ID, outdatesFile
	case c.volume == nil:
		return 0, changesNothing
	case c.volume.save.keepsFile && m.Op != wire.OpCreate && m.Op != wire.OpDrop:
		return c.volume.id, leavesFileRight
	}
	return c.volume.id, outdatesFile
}

// heldBack reports whether a request must be left for its retransmission.
func (e *Engine) heldBack(c *connection, m *wire.Message) bool {
	if len(e.save.files) == 0 && e.save.draft == nil {
		return false
	}
	id, what := e.effectOf(c, m)
	return what != changesNothing && e.mustWait(id, what)
}

// frozen reports whether a volume must not change yet, and sees to it that it may soon.
func (e *Engine) frozen(v *volume) bool { return e.mustWait(v.id, outdatesFile) }

func (e *Engine) mustWait(id uint64, what effect) bool {
	s := &e.save
	if s.draft != nil && s.draft.volume.id == id {
		s.draft.volume.save.retryAt = e.now + saveAfter
		e.discardDraft()
	}
	file := s.files[id]
	switch {
	case file == nil:
		return false
	case what == outdatesFile:
		if e.now >= file.retryAt {
			file.unwanted, s.tendAt = true, 0
		}
		return true
	case file.busy:
		return true
	case file.current:
		file.current = false
		e.updateKernel(file.volume)
	}
	return false
}

// updateKernel lets the kernel serve a volume's writer, or stops that. Once it has
// stopped it, no write of the kernel's takes effect.
func (e *Engine) updateKernel(v *volume) {
	if v == nil || v.writer == nil {
		return
	}
	s := &e.save
	file := s.files[v.id]
	frozen := s.stop.mode != serving || s.draft != nil && s.draft.volume == v ||
		file != nil && (file.current || file.busy || !v.save.keepsFile)
	id, number := v.writer.id, v.number
	if frozen {
		id, number = 0, 0
	}
	for _, record := range v.writer.queues {
		queue := e.records.Queue(record)
		queue.Lock.Lock()
		queue.Connection = id
		queue.Lock.Unlock()
	}
	e.entry(v.writer).Volume.Store(number)
}

func (v *volume) hasLog() bool { return v.logGroups > 0 && v.exists() }

// needed reports whether the writer, or the next one, may rely on this part.
func (v *volume) needed() bool { return v.holder || len(v.columns) > 0 }

// tendFiles returns when it is next needed, if no operation ends before.
func (e *Engine) tendFiles() time.Duration {
	s, ended := &e.save, false
	for len(s.pending) > 0 {
		done, err := e.config.StateDir.Result()
		if !done {
			break
		}
		op := s.pending[0]
		s.pending = slices.Delete(s.pending, 0, 1)
		e.finishOp(op, err)
		ended = true
	}
	if e.now >= s.tendAt {
		s.tendAt = e.now + message.AnnounceInterval
		e.startRemovals()
		e.startDraft()
	}
	// After the last operation, the caller may be waiting to hear from Stopped.
	if e.continueDraft() || ended {
		return e.now
	}
	return s.tendAt
}

// hasRoomForOp keeps a place for the discarding of the draft, which cannot wait.
func (s *saveState) hasRoomForOp() bool { return len(s.pending) < MaxFileOps-1 }

func (e *Engine) startOp(op FileOp, d *draft) {
	e.save.pending = append(e.save.pending, pendingOp{op, d})
	e.config.StateDir.Start(op)
}

func (e *Engine) startRemovals() {
	s := &e.save
	for _, id := range slices.Sorted(maps.Keys(s.files)) {
		file := s.files[id]
		orphaned := file.volume != nil && file.volume != e.volumes[id]
		if file.busy || !file.unwanted && !orphaned || e.now < file.retryAt || !s.hasRoomForOp() {
			continue
		}
		op := FileOp{Action: FileRemove, ID: id}
		if file.volume == nil {
			op.Action = FileSetAside
		}
		file.busy = true
		e.startOp(op, nil)
	}
}

func (e *Engine) startDraft() {
	s := &e.save
	if s.draft != nil || !s.hasRoomForOp() {
		return
	}
	var v *volume
	if s.stop.mode == serving {
		v = e.nextAbandonedLog()
	} else {
		v = e.nextToSave()
	}
	if v == nil {
		s.buffers = nil
		return
	}
	s.draft = &draft{volume: v, summary: summarize(v), logOnly: s.stop.mode != SaveAll, stub: e.stubSuffices(v)}
	e.updateKernel(v)
}

// nextAbandonedLog returns a write-back log that has neither a writer nor a file, or nil.
func (e *Engine) nextAbandonedLog() *volume {
	for _, id := range e.volumeIDs() {
		v, file := e.volumes[id], e.save.files[id]
		if !v.hasLog() || !v.needed() || e.now < v.renewedAt+saveAfter || e.now < v.save.retryAt ||
			file != nil && (file.durable || file.busy || file.unwanted) {
			continue
		}
		if e.config.StateDir != nil {
			return v
		}
		if !v.save.warned {
			v.save.warned = true
			e.config.Logger.Warn("a write-back log has lost its writer, and is only in memory: give --state-dir to have it saved", "volume", v.name)
		}
	}
	return nil
}

// continueDraft takes one step, so that frames are handled in between. It reports whether it did.
func (e *Engine) continueDraft() bool {
	s := &e.save
	d := s.draft
	switch {
	case d == nil || !s.hasRoomForOp():
		return false
	case e.volumes[d.volume.id] != d.volume:
		e.discardDraft()
	case !d.complete && d.appends < maxAppends:
		data := e.appendBlocks(s.takeBuffer(), d)
		e.startOp(FileOp{Action: FileAppend, ID: d.volume.id, IsLog: d.volume.hasLog() && !d.stub, Offset: d.offset, Data: data}, d)
		d.offset += int64(len(data))
		d.appends++
	case d.complete && d.appends == 0:
		file := cmp.Or(s.files[d.volume.id], &savedFile{volume: d.volume})
		file.busy, file.current, file.stub = true, false, d.stub
		s.files[d.volume.id] = file
		s.draft, s.tendAt = nil, 0
		e.startOp(FileOp{Action: FileCommit, ID: d.volume.id}, d)
	default:
		return false
	}
	return true
}

func (s *saveState) takeBuffer() []byte {
	if len(s.buffers) == 0 {
		return nil
	}
	buffer := s.buffers[len(s.buffers)-1]
	s.buffers = s.buffers[:len(s.buffers)-1]
	return buffer[:0]
}

// discardDraft thaws the volume at once, since a draft is never restored.
func (e *Engine) discardDraft() {
	s := &e.save
	d := s.draft
	s.draft, s.tendAt = nil, 0
	e.startOp(FileOp{Action: FileDiscard, ID: d.volume.id}, nil)
	e.updateKernel(d.volume)
}

func (e *Engine) finishOp(op pendingOp, err error) {
	s := &e.save
	if op.draft == nil || op.draft != s.draft {
		s.tendAt = 0
	}
	switch op.Action {
	case FileAppend:
		op.draft.appends--
		s.buffers = append(s.buffers, op.Data)
		if err != nil && op.draft == s.draft {
			e.discardDraft()
			e.noteFailedSave(op.draft, err)
		}
	case FileCommit:
		e.finishCommit(op.draft, err)
	case FileRemove, FileSetAside:
		e.finishRemoval(op.ID, err)
	case FileDiscard: // a draft that stays is cleared at the next start
	}
}

func (e *Engine) finishCommit(d *draft, err error) {
	v := d.volume
	file := e.save.files[v.id]
	file.busy = false
	if err != nil {
		e.noteFailedSave(d, err)
		return
	}
	file.durable, file.current, file.summary = true, true, d.summary
	switch {
	case d.stub:
		e.config.Logger.Debug("saved the stub of a volume", "volume", v.name)
	case d.logOnly:
		e.config.Logger.Info("saved a write-back log", "volume", v.name, "writer", v.writerName)
	default:
		e.config.Logger.Info("saved a volume", "volume", v.name)
	}
}

func (e *Engine) noteFailedSave(d *draft, err error) {
	v := d.volume
	if d.stub {
		e.noteFailedStub(v, err)
		return
	}
	v.save.retryAt = e.now + saveRetry
	if e.save.stop.mode == serving {
		e.config.Logger.Error("cannot save a write-back log, which stays in memory", "volume", v.name, "error", err)
		return
	}
	e.save.stop.fail(v, fmt.Errorf("volume %q: %w", v.name, err))
}

func (e *Engine) finishRemoval(id uint64, err error) {
	file := e.save.files[id]
	if err != nil && file.stub {
		e.config.Logger.Warn("cannot remove the stub of a volume, and goes on without that", "error", err)
	} else if err != nil {
		file.busy, file.unwanted, file.retryAt = false, false, e.now+saveRetry
		e.config.Logger.Error("cannot remove a saved file, so this server stays out of its volume: make the directory writable", "error", err)
		return
	}
	delete(e.save.files, id)
	if v := e.volumes[id]; v != nil {
		v.save.retryAt = e.now + saveAfter
		e.updateKernel(v)
	}
}
