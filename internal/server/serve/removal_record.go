package serve

import (
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// A server that was away when a volume was removed still has its part. So the others keep
// a record of the removal, and it asks them about the volumes that have no writer.
//
// A Remove that this server accepts may be refused by others, and so leaves no record unless
// it is forced. The client sends the record afterwards, once it knows that no writer is left.

const (
	// maxRemovals is how many of the latest records are kept.
	maxRemovals = 4096
	// minQuestionPause doubles from the server's start, up to maxNoticeInterval.
	minQuestionPause = 2 * time.Second
)

// removalState is what a server keeps of the volumes that are gone.
type removalState struct {
	epochs map[uint64]uint64 // by ID
	order  []uint64          // the keys of epochs, the oldest first

	questionAt, questionPause time.Duration
}

// removedVolumes returns the records, the oldest first. noteRemoved takes them back.
func (e *Engine) removedVolumes() []message.Removed {
	var records []message.Removed
	for _, id := range e.removals.order {
		records = append(records, message.Removed{ID: id, Epoch: e.removals.epochs[id]})
	}
	return records
}

// noteRemoved keeps a record, and deletes the part that it is about.
func (e *Engine) noteRemoved(record message.Removed) {
	r := &e.removals
	if r.epochs == nil {
		r.epochs = map[uint64]uint64{}
	}
	if _, known := r.epochs[record.ID]; !known {
		r.order = append(r.order, record.ID)
	}
	r.epochs[record.ID] = max(r.epochs[record.ID], record.Epoch)
	if len(r.order) > maxRemovals {
		delete(r.epochs, r.order[0])
		r.order = r.order[1:]
	}
	if v := e.volumes[record.ID]; v != nil {
		e.destroyIfRemoved(v)
	}
}

// wasRemoved reports whether a record covers a volume's epoch.
func (e *Engine) wasRemoved(id, epoch uint64) bool {
	last, known := e.removals.epochs[id]
	return known && epoch <= last
}

// destroyIfRemoved leaves a volume that is frozen for a later call.
func (e *Engine) destroyIfRemoved(v *volume) {
	if e.wasRemoved(v.id, v.epoch) && !e.frozen(v) {
		e.config.Logger.Info("volume removed", "volume", v.name)
		e.destroy(v)
	}
}

// takeRemoved keeps the records in a wire.OpRemoved or OpGone, and passes over the questions.
func (e *Engine) takeRemoved(payload []byte) {
	for _, record := range message.All[message.Removed](payload) {
		if record.Epoch != 0 {
			e.noteRemoved(record)
		}
	}
}

// answerRemoved returns the records that a list of message.Removed asks for.
func (e *Engine) answerRemoved(payload []byte) (body []byte) {
	for _, question := range message.All[message.Removed](payload) {
		if epoch, known := e.removals.epochs[question.ID]; known && question.Epoch == 0 {
			body = message.Append(body, message.Removed{ID: question.ID, Epoch: epoch})
		}
	}
	return body
}

// answerNotice tells another server which of the volumes that it asks about are gone.
func (e *Engine) answerNotice(from wire.MAC, payload []byte) {
	if body := e.answerRemoved(payload); len(body) > 0 {
		e.outbox.Append(e.outbox.Start(from), e.config.Keys.Discovery(), &wire.Header{Op: wire.OpGone}, body)
	}
}

// reviewRemovals is called each second. A question is a notice of a detach at epoch 0,
// which a server of the first release takes in silence and to no effect.
func (e *Engine) reviewRemovals() {
	var questions []message.Detached
	for _, id := range e.volumeIDs() {
		v := e.volumes[id]
		e.destroyIfRemoved(v)
		if e.now >= v.leaseUntil {
			questions = append(questions, message.Detached{ID: id})
		}
	}
	if r := &e.removals; e.now >= r.questionAt && len(questions) > 0 {
		r.questionPause = min(max(2*r.questionPause, minQuestionPause), maxNoticeInterval)
		r.questionAt = e.now + r.questionPause
		e.broadcastNotices(questions)
	}
}
