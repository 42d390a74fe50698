package steward

import (
	"cmp"
	"slices"
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/sparse"
	"github.com/memx/memx/internal/protocol/wire"
)

// The map changes in batches, one at a time. Each holder's copy is the map after
// some batch of some epoch, and is stamped with both. An attach takes the copy
// with the highest stamp among a quorum, and puts it on the holders under its own
// epoch before it acts on it; so a batch that reached only a few cannot come back.

const (
	mapWriteHeadBytes = 33
	// batchBytes leaves room in the same message for a chunk to a holder that is catching up.
	batchBytes = wire.MaxBodyBytes - mapWriteHeadBytes - sparse.MinChunkRoom
	// replicaRetry is the pause after a holder has refused the map.
	replicaRetry = 200 * time.Millisecond
)

type journal struct {
	image    *sparse.Image // the map after the latest batch
	sequence uint64        // of the latest batch
	batch    []byte
	last     uint64 // the number of its last record
	writes   int
}

// replica is how far one member's copy has come.
type replica struct {
	sequence uint64 // the latest batch in its copy, or in the draft that will replace it
	current  bool   // its copy is of this epoch
	failing  bool
}

func (v *Volume) startJournal(claim *claim) {
	v.journal.image = claim.image
	if v.Created {
		v.journal.image = &sparse.Image{}
		v.appointHolders(claim)
	} else if claim.granted.checkQuorum(claim.contents) != nil {
		v.log.Warn("attached by force: writes that only the missing servers saw are lost", "volume", v.attachment.Name)
		v.appointHolders(claim)
	}
	if !v.attachment.Caretaker { // which changes no data
		v.root.Lineage = cmp.Or(v.attachment.Resume, v.newID())
	}
	v.Lineage, v.quorums = v.root.Lineage, v.root.Holders
	v.Shared.Map.RecordRoot(v.root)
	for v.journal.sequence == 0 || v.journal.last < v.Shared.Map.Recorded() {
		v.nextBatch()
	}
}

// appointHolders chooses the holders afresh, among the servers that granted the claim.
func (v *Volume) appointHolders(claim *claim) {
	var candidates []*member
	for _, each := range claim.granted {
		if m := v.enrol(each.server, each.Tenancy); m != nil {
			m.server, candidates = each.server, append(candidates, m)
		}
	}
	if staying := slices.DeleteFunc(slices.Clone(candidates), (*member).leaving); len(staying) > v.root.M {
		candidates = staying
	}
	v.root.Holders = []volmap.Holders{v.pickHolders(nil, candidates)}
}

func (v *Volume) nextBatch() {
	j := &v.journal
	j.batch, j.last = v.Shared.Map.TakeRecords(batchBytes)
	_ = j.image.Apply(j.batch) // the map made these extents
	j.sequence++
}

func (v *Volume) holds(m *member) bool {
	return slices.Contains(v.learners, m.index) ||
		slices.ContainsFunc(v.quorums, func(holders volmap.Holders) bool { return slices.Contains(holders, m.index) })
}

func (v *Volume) hasLatest(index uint16) bool {
	r := v.members[index].replica
	return r.current && r.sequence == v.journal.sequence
}

// latestIsSafe reports whether the latest batch has a quorum, and as much
// redundancy as the data where the holders that answer allow it.
func (v *Volume) latestIsSafe() bool {
	for _, holders := range v.quorums {
		working := holders.Count(func(index uint16) bool { return v.members[index].up() && !v.members[index].replica.failing })
		if holders.Count(v.hasLatest) < max(holders.WriteQuorum(v.root.M), min(v.root.M+1, working)) {
			return false
		}
	}
	return true
}

// keepJournal commits batches. It starts the next when the holders that answer have the last.
func (v *Volume) keepJournal() {
	lags := func(m *member) bool {
		return m.up() && !m.replica.failing && m.replica.sequence != v.journal.sequence && v.holds(m)
	}
	for {
		v.await(v.latestIsSafe)
		v.Shared.Committed.Store(v.journal.last)
		v.notifyLanes()
		v.established = true
		v.await(func() bool { return v.journal.last < v.Shared.Map.Recorded() && !slices.ContainsFunc(v.members, lags) })
		v.nextBatch()
	}
}

func (v *Volume) committed(record uint64) bool {
	return v.established && v.Shared.Committed.Load() >= record
}

// commit waits until the holders have a record.
func (v *Volume) commit(record uint64) error {
	v.await(func() bool { return v.committed(record) || v.failure != nil })
	return v.failure
}

// replicate keeps a member's copy up to date whenever it is a holder.
func (v *Volume) replicate(m *member, session *wire.Session) {
	ended := func() bool { return m.session != session || !m.joined() || v.failure != nil }
	for {
		if v.await(func() bool { return ended() || !v.hasLatest(m.index) && v.holds(m) }); ended() {
			return
		}
		var err error
		if sequence := v.journal.sequence; m.replica.current && m.replica.sequence == sequence-1 {
			err = v.writeMap(m, message.MapApply, v.journal.batch)
		} else {
			err = v.replaceCopy(m)
		}
		if ended() {
			return
		}
		if m.replica.failing = err != nil; err != nil {
			m.replica.current = false
			v.sleep(replicaRetry)
		}
	}
}

// replaceCopy sends the whole map, and the batches that come up meanwhile.
func (v *Volume) replaceCopy(m *member) error {
	j := &v.journal
	m.replica.current = false
	for action, from := message.MapBegin, uint64(0); ; action = message.MapDraft {
		var extents []byte
		if action != message.MapBegin && m.replica.sequence != j.sequence {
			if m.replica.sequence != j.sequence-1 {
				return nil // it was away: start again
			}
			extents = slices.Clone(j.batch)
		}
		extents, from = j.image.AppendChunks(extents, from, wire.MaxBodyBytes-mapWriteHeadBytes)
		if from == sparse.MaxBytes && action != message.MapBegin {
			action = message.MapPromote
		}
		if err := v.writeMap(m, action, extents); err != nil || action == message.MapPromote {
			m.replica.current = err == nil
			return err
		}
	}
}

func (v *Volume) writeMap(m *member, action message.MapAction, extents []byte) error {
	sequence, session := v.journal.sequence, m.session
	r := newRequest(wire.OpMapWrite, message.MapWrite{
		Previous: message.Stamp{Epoch: v.open.Epoch, Sequence: sequence - 1},
		Stamp:    message.Stamp{Epoch: v.open.Epoch, Sequence: sequence},
		Action:   action,
	})
	if m.outdated() {
		extents = sparse.WithoutAnnex(extents)
	}
	r.Body = append(r.Body, extents...)
	if _, err := v.send(m, r); err != nil {
		return err
	}
	if m.session != session {
		return lane.ErrUnavailable
	}
	m.replica.sequence = sequence
	v.journal.writes++
	return nil
}
