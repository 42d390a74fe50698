package serve

import (
	"bytes"
	"maps"
	"slices"

	"pgregory.net/rapid"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/sparse"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/table"
)

// memoryDir is a StateDir that carries an operation out when it is asked for the result.
type memoryDir struct {
	files, setAside map[uint64][]byte
	draft           []byte
	queue           []FileOp
	paused          bool
	failure         error
	commits         int
}

func (d *memoryDir) Start(op FileOp) {
	d.queue = append(d.queue, op)
	if len(d.queue) > MaxFileOps {
		panic("too many operations")
	}
}

func (d *memoryDir) Result() (done bool, err error) {
	if d.paused {
		return false, nil
	}
	op := d.queue[0]
	d.queue = d.queue[1:]
	if d.failure != nil {
		return true, d.failure
	}
	switch op.Action {
	case FileAppend:
		d.draft = append(d.draft[:op.Offset], op.Data...)
	case FileCommit:
		d.files[op.ID] = slices.Clone(d.draft)
		d.commits++
	case FileSetAside:
		d.setAside[op.ID] = d.files[op.ID]
		delete(d.files, op.ID)
	case FileRemove:
		delete(d.files, op.ID)
	case FileDiscard:
	}
	return true, nil
}

// savingRig is a rig with a state directory.
type savingRig struct {
	*rig
	dir *memoryDir
}

func newSavingRig(t rapid.TB, capacityBytes int64) *savingRig {
	r := &savingRig{rig: newRig(t, 9000, capacityBytes), dir: &memoryDir{files: map[uint64][]byte{}, setAside: map[uint64][]byte{}}}
	r.config.StateDir = r.dir
	return r
}

// finishOps ticks until the disk has nothing more to do.
func (r *savingRig) finishOps() {
	for r.wait(0); len(r.save.pending) > 0 || r.save.draft != nil; {
		r.wait(0)
	}
}

func (r *savingRig) stop(mode StopMode) error {
	r.Stop(mode)
	for {
		r.wait(0)
		if done, err := r.Stopped(); done {
			return err
		}
	}
}

// kill replaces the engine with an empty one.
func (r *savingRig) kill() {
	config := r.config
	config.Kernel = table.NewUser()
	config.Seed[1]++
	r.Close()
	r.Engine, r.dir.queue = New(config), nil
	r.now = r.clock
}

func (r *savingRig) killAndRestore() {
	r.t.Helper()
	r.kill()
	for _, id := range slices.Sorted(maps.Keys(r.dir.files)) {
		if err := r.Restore(id, bytes.NewReader(r.dir.files[id])); err != nil {
			r.t.Fatal(err)
		}
	}
}

func (r *savingRig) restart() {
	r.t.Helper()
	if err := r.stop(SaveAll); err != nil {
		r.t.Fatal(err)
	}
	r.killAndRestore()
}

func (r *savingRig) expectFiles(want int) {
	r.t.Helper()
	r.finishOps()
	if len(r.dir.files) != want {
		r.t.Fatalf("there are %d files, want %d", len(r.dir.files), want)
	}
}

// expectSilence sends a request that the endpoint knows nothing of.
func (c *caller) expectSilence(op wire.Op, payload []byte) {
	c.rig.t.Helper()
	before := len(c.rig.replies)
	c.version++
	c.send(wire.Header{Op: op, Version: c.version}, payload)
	for _, frame := range c.rig.replies[before:] {
		if wire.MAC(frame) == c.address {
			c.rig.t.Fatalf("operation %d was answered", op)
		}
	}
}

// reopen has a caller, which keeps its versions, wait for the file to go and then open the volume.
func (r *savingRig) reopen(c *caller, open message.Open) message.Opened {
	r.t.Helper()
	c.connect(nonceOf(byte(c.version)))
	c.expectSilence(wire.OpOpen, message.Append(nil, open))
	r.expectFiles(0)
	opened, _, _ := message.Cut[message.Opened](c.expect(wire.StatusOK, control(wire.OpOpen, open)).Reply)
	return opened
}

// repeat sends a write once more, with its version, as a client does whose reply was lost.
func (c *caller) repeat(first *wire.Call) *wire.Call {
	c.rig.t.Helper()
	latest := c.version
	c.version = first.Version - 1
	again := c.expect(wire.StatusOK, write(first.Group, first.Row, first.Flags, first.Send))
	c.version = latest
	if again.Context != first.Context {
		c.rig.t.Fatalf("the write moved from context %d to %d", first.Context, again.Context)
	}
	return again
}

func (c *caller) writeMap(text string) {
	c.rig.t.Helper()
	for _, action := range []message.MapAction{message.MapBegin, message.MapPromote} {
		call := control(wire.OpMapWrite, message.MapWrite{Action: action, Stamp: message.Stamp{Epoch: c.rig.volumes[1].epoch, Sequence: 1}})
		call.Body = sparse.AppendExtent(sparse.AppendExtent(call.Body, 700, []byte(text)), sparse.AnnexOffset, []byte("annex"))
		c.succeed(call)
	}
}
