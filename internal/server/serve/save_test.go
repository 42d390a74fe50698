package serve

import (
	"bytes"
	"errors"
	"reflect"
	"slices"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/table"
)

// withPages returns a rig whose volume has rows 0 and 1 written, and the volume's writer.
func withPages(t testing.TB) (*savingRig, *caller) {
	r := newSavingRig(t, 16<<20)
	t.Cleanup(func() { r.Close() })
	c := r.writer()
	c.succeed(write(0, 0, 0, cellOf(1)), write(0, 1, 0, cellOf(2)))
	return r, c
}

func (c *caller) detach() {
	c.succeed(control(wire.OpClose, message.Close{Floor: c.version + 1, Keep: true}))
}

func keepingSaved(open message.Open) *wire.Call {
	call := control(wire.OpOpen, open)
	call.Body = message.Append(call.Body, message.OpenExtension{KeepSaved: true})
	return call
}

func (r *rig) kernelServes() bool { return r.entry(r.volumes[1].writer).Volume.Load() != 0 }

func TestADetachedVolumeIsRestoredAsItWas(t *testing.T) {
	r, c := withPages(t)
	c.writeMap("map")
	c.detach()
	v := r.volumes[1]
	v.generation, v.owner, v.torn[message.Position{Row: 9}], v.health.reported.Degraded = 5, 6, struct{}{}, 7
	r.restart()
	r.killAndRestore() // the file stays while nothing changes
	r.restart()
	got := r.volumes[1]
	if summarize(got) != summarize(v) || !reflect.DeepEqual(got.torn, v.torn) || !reflect.DeepEqual(got.copy, v.copy) || got.health.reported != v.health.reported {
		t.Errorf("saved %+v, restored %+v", v, got)
	}
	if r.dir.commits != 1 {
		t.Errorf("a volume that did not change was saved %d times", r.dir.commits)
	}
	if opened := r.reopen(c, opening(2, 2)); opened.Tenancy != v.tenancy || opened.PriorMillis != 0 {
		t.Errorf("opened %+v", opened)
	}
	c.expectRow(0, cellOf(1))
	c.expectRow(1, cellOf(2))
}

func TestAWriteWhoseReplyWasLostIsCarriedOutOnceAcrossRestarts(t *testing.T) {
	r, c := withPages(t)
	delta := c.expect(wire.StatusOK, write(0, 1, wire.FlagDelta|wire.FlagReturnOld, cellOf(2)))
	r.restart()
	r.NoteMissingFiles([]uint64{1}) // so that contexts with no connection are saved
	r.restart()
	r.reload()
	r.reopen(c, opening(1, 1))
	if old := c.repeat(delta).Into; *old != *cellOf(2) {
		t.Errorf("the replaced page starts with %x", old[:8])
	}
	c.expectRow(1, cellOf(0))
	c.succeed(undo(delta))
	c.expectRow(1, cellOf(2))
	if torn := r.volumes[1].torn; len(torn) > 0 {
		t.Errorf("the writer went on, and %v are torn", torn)
	}
}

func TestAHalfReceivedWriteStartsAfreshAfterARestart(t *testing.T) {
	r, c := withPages(t)
	half := c.expect(wire.StatusOK, write(0, 2, 0, cellOf(0)))
	c.version++
	half.Version, half.Send = c.version, cellOf(3)
	c.send(wire.Header{Op: wire.OpWrite, Context: half.Context, Version: half.Version, Row: 2, Length: 2048}, half.Send[:2048])
	if state := r.records.Queue(r.volumes[1].queues()[0]).Contexts[half.Context].State; state != table.StateStaging {
		t.Fatalf("the write is in state %d", state)
	}
	r.restart()
	r.reopen(c, opening(1, 1))
	c.expectRow(2, cellOf(0))
	c.repeat(half)
	c.expectRow(2, cellOf(3))
}

func TestAnotherWriterFencesTheSavedOne(t *testing.T) {
	r, c := withPages(t)
	r.restart()
	if opened := r.reopen(c, opening(2, 2)); opened.PriorMillis != uint32(message.Lease.Milliseconds()) {
		t.Errorf("the earlier writer's lease is not waited for: %+v", opened)
	}
	if _, torn := r.volumes[1].torn[message.Position{Row: 1}]; !torn {
		t.Errorf("the torn rows are %v", r.volumes[1].torn)
	}
	c.succeed(control(wire.OpRemove, message.Remove{ID: 1}))
	if used := r.store.Used(); used != 0 {
		t.Errorf("%d pages are left", used)
	}
}

func TestAStoppingServerIsSilentAndCanResume(t *testing.T) {
	r, c := withPages(t)
	r.dir.failure = syscall.ENOSPC
	r.Stop(SaveAll)
	before := len(r.replies)
	c.expectSilence(wire.OpProbe, nil)
	c.expectSilence(wire.OpList, message.Append(nil, message.List{}))
	r.wait(2 * message.AnnounceInterval)
	if len(r.replies) > before || r.kernelServes() {
		t.Error("it announces itself, or its kernel answers")
	}
	if err := r.stop(SaveAll); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("got %v", err)
	}
	r.Resume()
	c.succeed(write(0, 1, 0, cellOf(3)))
	if !r.kernelServes() {
		t.Error("the kernel does not answer again")
	}

	// A file that was finished before the server resumed goes before the next write.
	r.dir.failure = nil
	if err := r.stop(SaveAll); err != nil {
		t.Fatal(err)
	}
	r.Resume()
	if r.kernelServes() {
		t.Error("the kernel could outdate the file")
	}
	c.expectSilence(wire.OpProbe, nil)
	r.expectFiles(0)
	c.expectRow(1, cellOf(3))
}

func TestWhatAStopSaves(t *testing.T) {
	r, c := withPages(t)
	if err := r.stop(SaveLogs); err != nil || len(r.dir.files) > 0 {
		t.Errorf("a volume that is no log was saved, or %v", err)
	}
	r.config.StateDir = nil
	if err := r.stop(SaveAll); !errors.Is(err, ErrNoStateDir) {
		t.Errorf("with no directory: %v", err)
	}
	r.Resume()
	c.succeed(&wire.Call{Op: wire.OpDrop})
	if err := r.stop(SaveAll); err != nil {
		t.Errorf("with nothing that is needed: %v", err)
	}
	r.Resume()
	c.writeMap("map")
	if err := r.stop(SaveAll); !errors.Is(err, ErrNoStateDir) {
		t.Errorf("with a copy of the map: %v", err)
	}
}

func TestANoticeOfADetachIsSavedToo(t *testing.T) {
	r, _ := withPages(t)
	r.restart()
	r.takeNotice(message.Append(nil, message.Detached{ID: 1, Epoch: 1}))
	r.restart()
	if !r.volumes[1].detached {
		t.Error("the volume would be purged")
	}
}

func TestAReplayKeepsTheFile(t *testing.T) {
	r, _ := withPages(t)
	r.restart()
	c := r.dial()
	c.succeed(keepingSaved(opening(2, 2)), control(wire.OpPing, message.Ping{Established: true}))
	c.writeMap("later")
	c.expectRow(1, cellOf(2))
	r.expectFiles(1)
	r.restart()
	if v := r.volumes[1]; v.epoch != 2 || v.copy == nil {
		t.Errorf("the stop did not save afresh: %+v", v)
	}
	for _, op := range []wire.Op{wire.OpCreate, wire.OpDrop, wire.OpRemove} {
		r.restart()
		c = r.dial()
		c.succeed(keepingSaved(opening(2, 2)))
		c.expectSilence(op, message.Append(nil, message.Remove{ID: 1}))
		r.expectFiles(0)
	}
}

func TestAnOpenThatIsRefusedKeepsTheFile(t *testing.T) {
	r, _ := withPages(t)
	r.restart()
	r.dial().expect(wire.StatusFenced, control(wire.OpOpen, opening(1, 2)))
	r.expectFiles(1)
}

func TestAFileThatCannotBeRemovedKeepsTheVolumeAsItIs(t *testing.T) {
	r, c := withPages(t)
	r.restart()
	r.dir.failure = syscall.EROFS
	c.connect(nonceOf(2))
	for range 3 {
		c.expectSilence(wire.OpOpen, message.Append(nil, opening(2, 2)))
		r.expectFiles(1)
		r.wait(saveRetry)
	}
	r.restart() // it needs no disk
	r.dir.failure = nil
	r.reopen(c, opening(2, 2))
	c.expectRow(1, cellOf(2))
}

func TestAFileThatWasNotRestoredIsSetAsideBeforeANewTenancy(t *testing.T) {
	r, c := withPages(t)
	r.restart()
	r.kill()
	if err := r.Restore(1, bytes.NewReader(r.dir.files[1][:9000])); err == nil {
		t.Fatal("half a file was restored")
	}
	r.wait(2 * testTTL)
	r.expectFiles(1)
	r.reopen(c, opening(2, 2))
	if r.dir.setAside[1] == nil {
		t.Error("the file was destroyed")
	}
}

func TestARestoredPartIsPurgedOnlyAfterItHasBeenOpened(t *testing.T) {
	r, c := withPages(t)
	r.restart()
	r.reload()
	r.wait(testTTL)
	r.wait(message.AnnounceInterval)
	r.expectFiles(1)
	if listed := r.dial().volumes(); len(listed) != 1 || listed[0].PurgeInSeconds != 0 {
		t.Fatalf("the server lists %+v", listed)
	}
	r.reopen(c, opening(1, 1))
	if err := r.stop(SaveAll); err != nil {
		t.Fatal(err)
	}
	r.Resume()
	r.expectFiles(1)
	r.wait(testTTL)
	r.wait(message.AnnounceInterval)
	r.expectFiles(0)
	if len(r.volumes) > 0 || r.store.Used() > 0 {
		t.Errorf("%d volumes and %d pages are left", len(r.volumes), r.store.Used())
	}
}

func TestAServerWithOnlyASpillDirectorySavesOnlyLogs(t *testing.T) {
	r, _ := withPages(t)
	if err := r.stop(SaveLogsOrFail); !errors.Is(err, ErrNoStateDir) || len(r.dir.files) > 0 {
		t.Errorf("%d files were saved, with %v", len(r.dir.files), err)
	}
	r.Resume()
	r.volumes[1].logGroups, r.volumes[1].established = 1, true
	if err := r.stop(SaveLogsOrFail); err != nil || len(r.dir.files) != 1 {
		t.Errorf("%d logs were saved, with %v", len(r.dir.files), err)
	}
}

func TestAFullServerRestoresWhatItSavedAndASmallerOneNothing(t *testing.T) {
	r := newSavingRig(t, 16<<20)
	defer func() { r.Close() }()
	c, pages := r.writer(), 0
	for ; ; pages++ {
		group, row := uint32(pages/wire.Rows), uint16(pages%wire.Rows)
		call := write(group, row, 0, cellOf(pages+1))
		if row == 0 {
			c.run(&wire.Call{Op: wire.OpCreate, Group: group})
		}
		if c.run(call); call.Status != wire.StatusOK {
			break
		}
	}
	r.restart()
	if used := r.store.Used(); used != int64(pages) || r.capacity.Bytes != 16<<20 {
		t.Errorf("%d of %d pages are back, in a capacity of %d", used, pages, r.capacity.Bytes)
	}
	r.config.CapacityBytes = 4 << 20
	r.kill()
	if err := r.Restore(1, bytes.NewReader(r.dir.files[1])); !errors.Is(err, ErrNoRoom) || r.store.Used() > 0 {
		t.Errorf("got %v, with %d pages", err, r.store.Used())
	}
}

// Whenever the server is killed, it comes back with the last writes or without the volume.
func TestAFileIsNeverOlderThanAnAnswer(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := newSavingRig(t, 16<<20)
		defer func() { r.Close() }()
		c, latest := r.writer(), 0
		r.volumes[1].logGroups = 1
		t.Repeat(map[string]func(*rapid.T){
			"write": func(*rapid.T) {
				before := r.counters.WritesUser
				c.version++
				c.send(wire.Header{Op: wire.OpWrite, Version: c.version, Length: wire.PageBytes}, cellOf(latest + 1)[:wire.PageBytes])
				latest += int(r.counters.WritesUser - before)
			},
			"tick":   func(*rapid.T) { r.wait(0) },
			"vanish": func(*rapid.T) { r.wait(saveAfter) },
			"stop":   func(t *rapid.T) { r.Stop(rapid.SampledFrom([]StopMode{SaveAll, SaveLogs}).Draw(t, "mode")) },
			"resume": func(*rapid.T) { r.Resume() },
			"disk": func(t *rapid.T) {
				r.dir.paused = rapid.Bool().Draw(t, "paused")
				r.dir.failure = rapid.SampledFrom([]error{nil, nil, syscall.EIO}).Draw(t, "failure")
			},
			"": func(t *rapid.T) {
				file := r.dir.files[1]
				if file == nil {
					return
				}
				next := newRig(t, 9000, 16<<20)
				defer next.Close()
				if err := next.Restore(1, bytes.NewReader(file)); err != nil {
					t.Fatal(err)
				}
				if page := next.store.Page(next.volumes[1].columns[0].Slots[0]); !bytes.HasPrefix(cellOf(latest)[:], page[:]) {
					t.Fatalf("the file lacks write %d", latest)
				}
				if r.kernelServes() {
					t.Fatal("the kernel could outdate the file")
				}
			},
		})
	})
}

// withChecksums lets the fuzzer get past them.
func withChecksums(file []byte) []byte {
	start := min(len(SavedLogV1), len(file))
	w := &blockWriter{data: slices.Clone(file[:start])}
	for rest := file[start:]; len(rest) >= blockHeadBytes; {
		head := message.All[uint32](rest[:blockHeadBytes])
		body := rest[blockHeadBytes:][:min(int(head[1]), len(rest)-blockHeadBytes)]
		w.block(head[0], body)
		rest = rest[min(blockHeadBytes+len(body)+blockChecksumBytes, len(rest)):]
	}
	return w.data
}

func FuzzRestore(f *testing.F) {
	r, c := withPages(f)
	c.writeMap("map")
	r.restart()
	f.Add(r.dir.files[1])
	f.Fuzz(func(t *testing.T, file []byte) {
		r := newSavingRig(t, 16<<20)
		defer func() { r.Close() }()
		if r.Restore(1, bytes.NewReader(withChecksums(file))) == nil {
			r.NoteMissingFiles([]uint64{1})
			r.restart()
			r.destroy(r.volumes[1])
		}
		for len(r.destroyed) > 0 {
			r.freeDestroyed()
		}
		if len(r.volumes) > 0 || r.store.Used() > 0 || r.columns > 0 {
			t.Errorf("%d pages and %d columns are left", r.store.Used(), r.columns)
		}
	})
}

func TestRestoredPagesAreSharedAgain(t *testing.T) {
	r, c := withPages(t)
	sealedZeros := new(wire.Cell)
	sealedZeros[wire.PageBytes] = 1
	c.succeed(write(0, 2, 0, cellOf(2)), write(0, 3, 0, sealedZeros))
	c.detach()
	r.restart()
	if info := r.Describe(); info.UsedBytes != 2*wire.PageBytes || info.LogicalBytes != 3*wire.PageBytes {
		t.Errorf("the server holds %+v", info)
	}
	r.reopen(c, opening(2, 2))
	c.expectRow(2, cellOf(2))
	c.expectRow(3, sealedZeros)
}

func TestRecordsOfRemovalsOutliveARestart(t *testing.T) {
	r, _ := withPages(t)
	r.noteRemoved(message.Removed{ID: 1, Epoch: 1})
	records := r.Removals()
	r.kill()
	r.RestoreRemovals(records)
	r.dial().expect(wire.StatusFenced, control(wire.OpOpen, opening(1, 1)))
}
