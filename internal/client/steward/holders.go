package steward

import (
	"slices"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/client/volmap"
)

// usualHolders lets a majority outlive two failures, whatever the code.
const usualHolders = 5

func (v *Volume) wantedHolders() int { return min(max(usualHolders, 2*v.root.M+1), volmap.MaxHolders) }

// pickHolders adds candidates to the holders that are kept, spread over zones.
func (v *Volume) pickHolders(kept volmap.Holders, candidates []*member) volmap.Holders {
	var chosen []*member
	for _, index := range kept {
		chosen = append(chosen, v.members[index])
	}
	for len(kept) < v.wantedHolders() {
		var best claimant
		for _, m := range candidates {
			if bid := (claimant{member: m, neighbours: m.neighbours(chosen), score: m.score(v.open.ID)}); !slices.Contains(chosen, m) && bid.beats(best) {
				best = bid
			}
		}
		if best.member == nil {
			break
		}
		chosen, kept = append(chosen, best.member), append(kept, best.member.index)
	}
	slices.Sort(kept)
	return kept
}

// idealHolders replaces the holders that are gone or leaving, and adds more while there are few.
func (v *Volume) idealHolders() volmap.Holders {
	current := v.root.Holders[len(v.root.Holders)-1]
	var kept, leaving, gone volmap.Holders
	for _, index := range current {
		if m := v.members[index]; m.state == lane.Dead || m.state == lane.Lost {
			gone = append(gone, index)
		} else if m.leaving() {
			leaving = append(leaving, index)
		} else {
			kept = append(kept, index)
		}
	}
	candidates := slices.DeleteFunc(slices.Clone(v.members), func(m *member) bool { return !m.takes() || m.replica.failing })
	ideal := v.pickHolders(kept, candidates)
	// With fewer than M+1, a server that returns could not stand in for the rest.
	for _, index := range slices.Concat(leaving, gone) {
		if len(ideal) <= v.root.M {
			ideal = append(ideal, index)
		}
	}
	slices.Sort(ideal)
	return ideal
}

// holdersSettled reports whether the holders are as good as the servers allow.
func (v *Volume) holdersSettled() bool {
	return len(v.quorums) == 1 && len(v.root.Holders) == 1 && slices.Equal(v.idealHolders(), v.root.Holders[0])
}

// keepHolders moves the map off servers that are gone.
func (v *Volume) keepHolders() {
	v.spawn(v.watchQuorum)
	v.await(func() bool { return v.established })
	for v.failure == nil {
		changes, ideal := v.changes, v.idealHolders()
		if len(ideal) == 0 || len(v.root.Holders) == 1 && slices.Equal(ideal, v.root.Holders[0]) {
			v.await(func() bool { return v.changes != changes })
			continue
		}
		_ = v.changeRoot(func() error { return v.handOver(ideal) }) // a failure ends the loop
	}
}

// handOver changes the holders in two steps. In between, a quorum of the old
// and one of the new are both needed, so that any two attaches still meet.
func (v *Volume) handOver(next volmap.Holders) error {
	if len(v.root.Holders) == 1 {
		v.learners = next
		v.await(func() bool {
			return next.Count(func(index uint16) bool {
				m := v.members[index]
				return m.up() && !m.replica.current && !m.replica.failing
			}) == 0
		})
		v.learners = nil
		if next.Count(func(index uint16) bool { return v.members[index].up() && v.members[index].replica.current }) < next.WriteQuorum(v.root.M) {
			v.sleep(replicaRetry)
			return nil
		}
		v.root.Holders = []volmap.Holders{v.root.Holders[0], next}
		v.quorums = v.root.Holders
		v.publishMembers()
		v.updateLease()
		if err := v.commit(v.Shared.Map.RecordRoot(v.root)); err != nil {
			return err
		}
	}
	v.root.Holders = v.root.Holders[1:]
	if err := v.commit(v.Shared.Map.RecordRoot(v.root)); err != nil {
		return err
	}
	v.quorums = v.root.Holders
	v.publishMembers()
	v.updateLease()
	v.round++ // a server that is draining waits to hear of it
	return nil
}

// watchQuorum fails the volume when a quorum can never be had again, since
// waiting for it would be a hang.
func (v *Volume) watchQuorum() {
	v.await(func() bool {
		return slices.ContainsFunc(v.quorums, func(holders volmap.Holders) bool {
			return holders.Count(func(index uint16) bool { return v.members[index].state != lane.Lost }) < holders.WriteQuorum(v.root.M)
		})
	})
	v.fail(errMapLost)
}
