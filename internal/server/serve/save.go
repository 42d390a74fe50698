package serve

import (
	"time"

	"github.com/memx/memx/internal/protocol/message"
)

// When the writer of a write-back log vanishes, the server saves its part of the log,
// and can serve it again after a restart, under the same tenancy. That is right only
// if it has changed nothing since. So the volume is frozen before it is saved, and is
// thawed only once the file is gone; until then requests to change it get no answer.

const (
	// spillAfter the last ping, a writer has had two chances to renew a lease that lapsed.
	spillAfter = message.Lease + time.Second
	spillRetry = 5 * time.Second
	// spillPoll is how often the disk is asked whether it is done.
	spillPoll = time.Millisecond
)

// SpillDir keeps a file for each volume. It does one thing at a time, in the background.
type SpillDir interface {
	// Append adds to a draft, which starts empty at offset 0. With last, the draft
	// durably becomes the file.
	Append(id uint64, offset int64, data []byte, last bool)
	// Remove durably removes the file and its draft.
	Remove(id uint64)
	// Result reports whether the last of those has ended, and how.
	Result() (done bool, err error)
}

type spillPhase uint8

const (
	live spillPhase = iota
	saving
	saved
	thawing
)

// spillState is a volume's.
type spillState struct {
	phase     spillPhase
	nextGroup uint32
	offset    int64
	// mayExist says that there may be a file, and not only a draft.
	mayExist bool
	// wanted says that a request is waiting for the volume.
	wanted  bool
	retryAt time.Duration
	warned  bool
}

// frozen reports whether a request to change a volume must be left for its retransmission.
func (e *Engine) frozen(v *volume) bool {
	if v == nil || v.spill.phase == live {
		return false
	}
	v.spill.wanted, e.spillAt = true, 0
	return true
}

// setKernelWriter lets the kernel serve a volume's writer, or stops that. Once it has
// stopped it, no write of the kernel's takes effect.
func (e *Engine) setKernelWriter(v *volume, serves bool) {
	c := v.writer
	if c == nil {
		return
	}
	var id, number uint32
	if serves {
		id, number = c.id, v.number
	}
	for _, record := range c.queues {
		queue := e.records.Queue(record)
		queue.Lock.Lock()
		queue.Connection = id
		queue.Lock.Unlock()
	}
	e.entry(c).Volume.Store(number)
}

// SpillAll has every log saved, for a server that is stopping. Tick must be called until it returns true.
func (e *Engine) SpillAll() (done bool) {
	e.stopping, e.spillAt = true, 0
	for _, v := range e.volumes {
		if v.hasLog() && e.config.SpillDir != nil && v.spill.phase != saved && e.now >= v.spill.retryAt {
			return false
		}
	}
	return e.spilling == nil
}

func (v *volume) hasLog() bool { return v.logGroups > 0 && v.exists() }

// tendSpills returns when it is next needed.
func (e *Engine) tendSpills() time.Duration {
	if v := e.spilling; v != nil {
		done, err := e.config.SpillDir.Result()
		if !done {
			return e.now + spillPoll
		}
		e.spilling, e.spillAt = nil, 0
		e.finishSpillStep(v, err)
	}
	if e.now < e.spillAt {
		return e.spillAt
	}
	e.spillAt = e.now + message.AnnounceInterval
	// A writer that waits comes before a save.
	for _, thawsOnly := range []bool{true, false} {
		for _, id := range e.volumeIDs() {
			if v := e.volumes[id]; v.hasLog() && (v.spill.wanted || !thawsOnly) && e.startSpillStep(v) {
				e.spilling = v
				return e.now + spillPoll
			}
		}
	}
	return e.spillAt
}

func (e *Engine) startSpillStep(v *volume) (started bool) {
	s := &v.spill
	switch {
	case e.now < s.retryAt && (s.phase == thawing || !s.wanted || e.stopping):
		return false
	case s.wanted && !e.stopping && !s.mayExist: // so a disk that fails keeps nobody from the log
		e.thaw(v)
		return false
	case s.phase == thawing || s.wanted && !e.stopping:
		s.phase, s.retryAt = thawing, 0
		e.config.SpillDir.Remove(v.id)
		return true
	case s.phase == saved || s.phase == live && e.now < v.renewedAt+spillAfter && !e.stopping:
		return false
	case e.config.SpillDir == nil:
		if !s.warned {
			s.warned = true
			e.config.Logger.Warn("a write-back log has lost its writer, and is only in memory: give --spill-dir to have it saved", "volume", v.name)
		}
		return false
	case s.phase == live:
		*s = spillState{phase: saving}
		e.setKernelWriter(v, false)
	}
	data, last := e.nextSpillBlock(v)
	e.config.SpillDir.Append(v.id, s.offset, data, last)
	if s.offset += int64(len(data)); last {
		s.offset, s.mayExist = -1, true
	}
	return true
}

func (e *Engine) finishSpillStep(v *volume, err error) {
	s := &v.spill
	switch {
	case err != nil && s.phase == thawing:
		e.config.Logger.Error("cannot remove a saved log, so this server stays out of its volume", "volume", v.name, "error", err)
		s.retryAt = e.now + spillRetry
	case err != nil:
		e.config.Logger.Error("cannot save a write-back log, which stays in memory", "volume", v.name, "error", err)
		s.nextGroup, s.offset, s.retryAt = 0, 0, e.now+spillRetry
	case s.phase == thawing:
		e.thaw(v)
	case s.offset < 0:
		s.phase = saved
		e.config.Logger.Info("saved a write-back log", "volume", v.name, "writer", v.writerName)
	}
}

func (e *Engine) thaw(v *volume) {
	v.spill, v.renewedAt = spillState{}, e.now
	e.setKernelWriter(v, true)
}
