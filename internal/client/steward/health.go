package steward

import (
	"slices"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// idlePerAssessment keeps the counting of a large map to a small share of the steward's time.
const idlePerAssessment = 50

// keepAssessing counts the groups for health, whenever the map or a member has changed.
func (v *Volume) keepAssessing() {
	v.await(v.leased)
	for v.failure == nil {
		changes, recorded, began := v.changes, v.Shared.Map.Recorded(), v.now
		report := v.Report()
		v.assessment = report.health()
		changed := func() bool { return v.changes != changes }
		pause := min(v.now-began, pingInterval)
		v.awaitUntil(v.now+max(pingInterval/2, idlePerAssessment*pause), changed)
		v.await(func() bool {
			return changed() || v.Shared.Map.Recorded() != recorded || !report.Writable && v.leased()
		})
		if changed() {
			// `status` may take the writer's word, so no word is better than one that predates a failure.
			v.assessment.Known = false
			v.sleep(max(2*roundInterval, pause)) // changes come in bursts
		}
	}
}

// health is what each ping tells the servers.
func (v *Volume) health() message.Health {
	health := v.assessment
	health.Writable = health.Writable && v.leased()
	var holders []wire.MAC
	for _, index := range slices.Concat(v.quorums...) {
		holders = append(holders, v.members[index].MAC)
	}
	setHolders(&health, holders)
	for _, mac := range v.shunned {
		if v.byMAC[mac] != nil {
			health.Shunned = mac
		}
	}
	return health
}
