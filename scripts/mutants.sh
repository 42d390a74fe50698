#!/usr/bin/env bash
# Shows that the simulator bites: removes one rule at a time, in a build overlay, and
# expects a seed or a scenario to fail. With an argument, only the rules whose names have it.
set -euo pipefail
cd "$(dirname "$0")/.."
only=${1:-}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
missed=0

# build NAME FILE SED-SCRIPT
build() {
  sed "$3" "$2" >"$work/mutant.go"
  if cmp -s "$2" "$work/mutant.go"; then
    echo "$1: $2 no longer has the code to remove: update $0" >&2
    exit 1
  fi
  printf '{"Replace": {"%s": "%s"}}' "$PWD/$2" "$work/mutant.go" >"$work/overlay.json"
  go test -c -vet=off -overlay "$work/overlay.json" -o "$work/sim" ./internal/test/sim
}

simulate() { (cd internal/test/sim && "$work/sim" -test.timeout 60s "$@" >"$work/log" 2>&1); }

# search SYMPTOM NAME FILE SED-SCRIPT [TEST]
search() {
  [[ $2 == *"$only"* ]] || return 0
  build "$2" "$3" "$4"
  # One seed at a time, so that failures of other kinds do not end the search.
  for seed in $(seq 500); do
    simulate -test.run "${5:-TestSeeds}\$" -first "$seed" -seeds 1 || true
    if caught=$(grep -m1 -oE "seed [0-9]+: .*($1)" "$work/log"); then
      echo "without $2: $caught"
      return
    fi
  done
  echo "$2: NOT caught" >&2
  missed=1
}

# Each takes NAME FILE SED-SCRIPT [TEST], and says what the lack of the rule must lead to.
wrong_bytes() { search 'not linearizable \(Illegal\)|nobody wrote' "$@"; }
lost_data() { search 'failed within what the code tolerates' "$@"; }

# scenario NAME FILE SED-SCRIPT TEST is for a rule that random faults seldom need, or that is about time.
scenario() {
  [[ $1 == *"$only"* ]] || return 0
  build "$1" "$2" "$3"
  if ! simulate -test.run "^$4\$" && grep -q -- "--- FAIL: $4" "$work/log"; then
    echo "without $1: $4 fails"
    return
  fi
  echo "$1: NOT caught" >&2
  missed=1
}

lane=internal/client/lane steward=internal/client/steward serve=internal/server/serve

wrong_bytes "the version check" $serve/page.go \
  's/case m.Version < context.Version:/case false:/; s/if m.Version > context.Version {/if m.Version != context.Version {/'
wrong_bytes "fencing" $serve/volume.go \
  '/^func (e \*Engine) open/,/^}/{/e.fence(v)/d; /v.priorUntil = /d}'

scenario "a read's hold on its group between repairs" $lane/lock.go \
  '/^func (l \*Lane) yieldToRepair/,/^}/s/l.leaveRow(o)/l.unlock(o)/' TestAGroupIsNotDeletedUnderAReadThatWaitsForARepair

scenario "another try for a flush with the reserve" $lane/write.go \
  's/ && !l.predatesReserve(o)//' TestAFlushWithTheReserveOutlivesRowsThatWereSentWithout

wrong_bytes "the mark on a missed row" $lane/missed.go \
  's/l.markMissed(o, lagging)/o.reached |= lagging/'
lost_data "kept cells" $lane/kept.go \
  's/if \*link == nil && k.free != nil {/if false {/'
wrong_bytes "replacing a kept cell" $lane/kept.go \
  '/^func (k \*keptCells) put/,/^}/s/link := k.link(cellKey{at, column})/&; if *link != nil { return }/'
lost_data "K servers for each row" $lane/missed.go \
  's/if holding.Len() < l.code.K {/if false \&\& holding == 0 {/'
scenario "the whole cell for a server that missed a delta" $lane/missed.go \
  's/if lagging != 0 && (o.deltas || o.phase == phaseUndo) && !o.reread {/if false {/' TestAServerThatMissesADeltaIsOwedItsWholeCell
scenario "the pace of missed writes" $lane/kept.go \
  's/if !k.paced() || k.free == nil {/if true {/' TestWritesSlowDownRatherThanOutrunWhatCanBeKept
scenario "the room that dead servers give up" $lane/missed.go \
  '/^\t\tl.dropKeptForDead()/d' TestADeadServerLeavesItsRoomToOneThatIsAway
scenario "the recording of missed rows" internal/client/volmap/annex.go \
  's/m.makeLagging(group, column).rows\[column\] = rows/_ = rows/' TestRowsThatWereNotMissedOutliveTheWriterAndAServer
scenario "a new connection for a server that returns" $steward/monitor.go \
  's/if m.up() || m.outdated() {/if true {/' TestAWriteThatPassedAServerOverCannotLandLate
scenario "columns for servers that are away" $steward/catchup.go \
  's/{lane.Up, lane.Away, lane.Dead}/{lane.Up}/' TestAnOutageAndADeathLoseNothing
scenario "recording a column that was created late" $lane/missed.go \
  's/if l.shared.Map.RestoreComplete(group) != 0 {/if false {/' TestAColumnThatIsCreatedLateCountsOnlyOnceTheMapSaysSo
scenario "the refusal to detach from the last copy" $steward/catchup.go \
  's/if v.failure != nil || v.Shared.KeptCells.Load() == 0 {/if true {/' TestADetachIsRefusedWhileKeptCellsAreTheLastCopy
scenario "columns for servers that drain" $steward/catchup.go \
  's/Needed: true/Needed: false/' TestANewGroupIsRedundantWhileAServerDrains
scenario "delivery before a detach" $steward/detach.go \
  '/v.awaitDelivery()/d' TestADetachWaitsToDeliverWhatItKeeps
scenario "probes" $steward/liveness.go \
  's/m.server.has(message.FeatureProbe)/m.server.has(message.FeatureProbe \& 0)/' TestABusyServerIsNotTakenForAway
scenario "the limit on a process that never runs" $steward/liveness.go \
  's/ || l.stalls >= mostRounds//' TestAProcessThatNeverRunsIsGivenUpAlthoughItsKernelAnswers
scenario "measured delays" $steward/liveness.go \
  's/max(2\*l.recentPeak(now), leastRounds)/leastRounds/' TestAServerThatIsOftenSlowGetsMoreTime

lost_data "saving at a stop" $serve/save.go \
  's/return v.holder || len(v.columns) > 0/return v.holder \&\& len(v.columns) == 0/'
scenario "removing a file before its volume changes" $serve/save.go \
  's/case what == outdatesFile:/case false:/' TestASavedLogIsRemovedBeforeItCouldGoStale
scenario "keeping the file during a replay" $steward/join.go \
  's/KeepSaved: a.KeepSaved/KeepSaved: false/' TestASecondPowerCutDuringAReplayLosesNoLog
scenario "generations" $steward/join.go \
  's/if generation > m.generation {/if false {/' TestAnOldFileIsNeverRead
scenario "contexts that outlive their connection" $serve/volume.go \
  's/ && len(v.queues()) == int(open.Queues)/ \&\& false/' TestAWriteWhoseReplyIsLostInARestartIsCarriedOutOnce
scenario "telling servers apart by name" $steward/member.go \
  's/ && (m.name == message.Text{} || m.name == s.info.Name)//' TestANewServerAtAStoppedOnesAddressIsNotThatServer

scenario "the proof that no writer is left" $steward/remove.go \
  's/^\t\tif final {/\t\tif true {/' TestARemovalThatMissedTheWriterDoesNotSpread
scenario "the quorum for a writer's record" $steward/detach.go \
  's/^\tif final {/\tif true {/' TestADeleteThatANewWriterBarsLeavesNoRecord
scenario "the epoch of a record" $steward/remove.go \
  's/record.Epoch, final = volume.latestEpoch().Epoch, /final = /' TestARecordOfARemovalSparesALaterWriter
scenario "the refusal of a removed volume" $serve/volume.go \
  's/case e.wasRemoved(open.ID, open.Epoch):/case false:/' TestAWriterCannotCreateAgainWhatWasRemovedByForce
scenario "the proof that a volume is lost" $steward/survey.go \
  's/return s.mac == mac })/return true })/' TestAVolumeIsNotCreatedAnewWhileAServerMayHaveIt
scenario "the wait at boot" $steward/repair.go \
  's/p == nil \&\& booting || //' TestABootingClusterWaitsForItsLastServer
scenario "reads of a whole row beside a full server" $lane/write.go \
  's/if l.mayLeaveMissed(o, h) {/if false {/' TestAWholeRowReadsAlthoughTheServerThatMissedItIsFull
scenario "a read's wait for an op to repair with" $lane/gather.go \
  's/o.repairs < maxRepairs {/o.repairs < maxRepairs \&\& len(l.free) > 0 {/' TestReadsOfTornRowsOutlastAnOutageInABusyLane
scenario "a read's wait for a server to repair on" $lane/gather.go \
  's/if o.suspect \&\& l.readable(h) \&\& !l.available(h) {/if false {/' TestAWholeRowReadsFromAKeptPageThatItsServerHasNoRoomFor
scenario "columns for a server that is away since the attach" $steward/catchup.go \
  's/return m.usedAtAttach/return false/' TestANewGroupGetsAColumnOnAServerThatHasBeenAwaySinceTheAttach
scenario "the key for torn rows" $steward/repair.go \
  's/p.details.TornRows > 0/false/' TestTornRowsOfAnEncryptedVolumeWaitForItsKey
scenario "the pause between repairs" $steward/repair.go \
  's/ || !check.MayRepair//' TestARepairThatKeepsFailingBacksOff

wrong_bytes "the sync before the log is reclaimed" internal/client/diskcache/writeback.go \
  's/if len(batch) > 0 {/if false {/' TestLayers/write-back
wrong_bytes "the replay" internal/client/diskcache/replay.go \
  's/from := c.state; from.Dirty/from := c.state; false/' TestLayers/write-back
wrong_bytes "forgetting cached pages" internal/client/diskcache/cache.go \
  '/s.forget(first, count)/d' TestLayers/write-through
wrong_bytes "the commit before a segment is freed" internal/client/paritylog/clean.go \
  's/err = l.commit(l.writer.Latest())/_ = err/' TestLayers/parity-log
wrong_bytes "the holes of a parity log" internal/client/paritylog/recover.go \
  's/if pages\[i\] != 0 &&/if false \&\&/' TestLayers/parity-log
exit $missed
