package serve

import (
	"syscall"
	"testing"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// drained returns a rig whose volume has lost its column and its place among the holders.
func drained(t testing.TB) (*savingRig, *caller) {
	r, c := withPages(t)
	c.writeMap("map")
	c.succeed(&wire.Call{Op: wire.OpDrop}, control(wire.OpPing, message.Ping{Established: true}))
	return r, c
}

func TestAStubSaysOnlyThatTheVolumeExists(t *testing.T) {
	r, c := drained(t)
	tenancy := r.volumes[1].tenancy
	if logBytes, otherBytes := r.UnsavedBytes(); logBytes+otherBytes > 0 {
		t.Errorf("a stub asks for %d and %d bytes", logBytes, otherBytes)
	}
	r.restart()
	r.restart()
	if size := len(r.dir.files[1]); size > 1024 || r.dir.commits != 1 {
		t.Errorf("%d bytes were saved %d times", size, r.dir.commits)
	}
	listed := r.dial().volumes()
	if len(listed) != 1 || !listed[0].Established || listed[0].Stamp != (message.Stamp{}) || listed[0].Tenancy == tenancy || listed[0].Tenancy == 0 {
		t.Errorf("the tenancy was %d, and the server lists %+v", tenancy, listed)
	}
	r.reopen(c, opening(1, 1))
}

func TestAStubThatCannotBeWrittenDoesNotBlockAStop(t *testing.T) {
	r, _ := drained(t)
	r.dir.failure = syscall.ENOSPC
	if err := r.stop(SaveAll); err != nil {
		t.Errorf("with a full disk: %v", err)
	}
	r.config.StateDir = nil
	if err := r.stop(SaveAll); err != nil {
		t.Errorf("with no directory: %v", err)
	}
}

func TestAStubThatCannotBeRemovedDoesNotKeepTheServerOut(t *testing.T) {
	r, c := drained(t)
	r.restart()
	r.reload()
	r.dir.failure = syscall.EROFS
	c.connect(nonceOf(2))
	c.expectSilence(wire.OpOpen, message.Append(nil, opening(2, 2)))
	r.expectFiles(1)
	c.succeed(control(wire.OpOpen, opening(2, 2)), &wire.Call{Op: wire.OpCreate}, write(0, 0, 0, cellOf(3)))
	if err := r.stop(SaveAll); err == nil {
		t.Error("the stub was taken for a copy of the new page")
	}
	tenancy := r.volumes[1].tenancy
	r.killAndRestore()
	if r.volumes[1].tenancy == tenancy {
		t.Error("the old stub stands for the part that had the page")
	}
}
