package serve

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/client/volmap"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

const goldenDir = "../../../testdata/frames"

var update = flag.Bool("update", false, "rewrite testdata/frames")

// goldens is the text of each file, by name.
type goldens map[string]string

func (g goldens) add(name, label string, frames ...[]byte) {
	for _, frame := range frames {
		g[name] += fmt.Sprintf("# %s, %d bytes\n", label, len(frame))
		for line := range slices.Chunk(frame, 32) {
			g[name] += fmt.Sprintf("%x\n", line)
		}
	}
}

// take moves the frames that the rig has seen into a file.
func (g goldens) take(name string, r *rig) {
	g.add(name, "request", r.requests...)
	g.add(name, "reply", r.replies...)
	r.requests, r.replies = nil, nil
}

func (g goldens) exchange(name string, c *caller, calls ...*wire.Call) {
	c.rig.requests, c.rig.replies = nil, nil
	if c.run(calls...); slices.ContainsFunc(calls, func(call *wire.Call) bool { return call.Status != wire.StatusOK }) {
		c.rig.t.Fatalf("%s was refused", name)
	}
	g.take(name, c.rig)
}

// goldenMap is a 2+1 volume of 1 GiB. Group 3 exists, and its parity is stale.
func goldenMap() []byte {
	root := volmap.Root{K: 2, M: 1, SizeBytes: 1 << 30, Holders: []volmap.Holders{{1, 2, 3}}}
	m := volmap.New(root)
	m.RecordRoot(root)
	for i := range uint16(3) {
		m.RecordMember(i+1, volmap.Member{Tenancy: 0x1111111111111111 * uint64(i+1), MAC: wire.MAC{2, 5: byte(i + 1)}})
	}
	m.RecordGroup(3, []volmap.Column{2, 1, 3 | volmap.Stale})
	extents, _ := m.TakeRecords(wire.MaxBodyBytes)
	return extents
}

// goldenCell is sealed for column 1 of row 5 of that group.
func goldenCell(first byte) *wire.Cell {
	cell := new(wire.Cell)
	for i := range cell.Page() {
		cell[i] = first + byte(i%251)
	}
	erasure.Checksums{}.Seal(cell, 1+(3*wire.Rows+5)*2+1)
	return cell
}

func (g goldens) recordHandshake(r *rig) *caller {
	g.take("announce-unasked", r)
	c := r.newCaller()
	c.version++
	c.outbox.Append(c.outbox.Start(wire.Broadcast()), testKeys.Discovery(), &wire.Header{Op: wire.OpAnnounce, Port: testPort, Version: c.version}, nil)
	c.outbox.Flush()
	g.take("announce", r)
	c.connect(nonceOf(0xc1))
	g.take("connect", r)
	g.exchange("open", c, control(wire.OpOpen, opening(1, 0xc11e)))
	create := control(wire.OpCreate, message.Create{})
	create.Group = 3
	g.exchange("create", c, create)
	return c
}

func (g goldens) recordPages(c *caller) {
	g.exchange("write-sliced", c, write(3, 5, 0, goldenCell(1)))
	g.exchange("read", c, read(3, 5))
	g.exchange("write-return-old", c, write(3, 5, wire.FlagReturnOld, goldenCell(2)))
	delta := write(3, 5, wire.FlagDelta, goldenCell(3))
	g.exchange("write-delta", c, delta)
	g.exchange("undo", c, undo(delta))
	zeros := []*wire.Call{write(3, 6, 0, cellOf(0)), write(3, 7, 0, cellOf(0))}
	zeros[1].Context = 1
	g.exchange("two-messages", c, zeros...)
	c.rig.shared.Pad.Store(1)
	c.succeed(read(3, 6))
	g.exchange("read-padded", c, read(3, 6))
	c.rig.shared.Pad.Store(0)
}

func (g goldens) recordControl(c *caller) {
	g.add("map-image", "extents", goldenMap())
	g.exchange("map-write", c, mapWrite(message.MapBegin, 1, goldenMap()))
	c.succeed(mapWrite(message.MapPromote, 1, nil))
	g.exchange("map-read", c, control(wire.OpMapRead, message.MapRead{ID: 1}))
	g.exchange("ping", c, control(wire.OpPing, message.Ping{Floor: 9, Progress: message.Progress{Done: 1, Total: 2}, Established: true}))
	g.exchange("list", c, control(wire.OpList, message.List{Name: message.NewText("scratch")}))
	g.exchange("columns", c, &wire.Call{Op: wire.OpColumns})
	g.exchange("rows", c, &wire.Call{Op: wire.OpRows, Group: 3})
	g.exchange("close", c, control(wire.OpClose, message.Close{Floor: 9, Keep: true}))
	c.expect(wire.StatusFenced, &wire.Call{Op: wire.OpColumns})
	g.take("fenced", c.rig)
	c.rig.wait(message.AnnounceInterval)
	g.add("detached", "notice", c.rig.replies[0])
	c.rig.replies = nil

	c.connect(nonceOf(0xc2))
	g.take("connect-again", c.rig)
	c.succeed(control(wire.OpOpen, opening(2, 0xc11f)))
	g.exchange("torn", c, &wire.Call{Op: wire.OpTorn})
	g.exchange("mend", c, control(wire.OpMend, message.Position{Group: 3, Row: 6}))
	g.exchange("drop", c, &wire.Call{Op: wire.OpDrop, Group: 3})
	g.exchange("details", c, control(wire.OpDetails, uint64(1)))
	g.exchange("drain", c, control(wire.OpDrain, message.Drain{On: true}))
	g.exchange("remove", c, control(wire.OpRemove, message.Remove{ID: 1}))
}

func (g goldens) recordHealth(c *caller) {
	other := c.rig.newCaller()
	other.send(wire.Header{Op: wire.OpAnnounce, Flags: wire.FlagReply}, message.Append(nil, message.Announce{Incarnation: 2, Name: message.NewText("s2")}))
	g.exchange("peers", c, control(wire.OpPeers, wire.MAC{}))
	g.exchange("check", c, control(wire.OpCheck, message.Verdict{}))
	c.succeed(control(wire.OpRemoved, message.Removed{ID: 1, Epoch: 2}))
	g.exchange("removed", c, control(wire.OpRemoved, message.Removed{ID: 1}))
	other.send(wire.Header{Op: wire.OpDetached}, message.Append(nil, message.Detached{ID: 1}))
	g.take("gone", c.rig)
}

func TestGoldenFrames(t *testing.T) {
	g := goldens{}
	c := g.recordHandshake(startRig(t))
	g.recordPages(c)
	g.recordControl(c)
	g.recordHealth(c)
	for name, text := range g {
		path := filepath.Join(goldenDir, name+".hex")
		if *update {
			if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		if want, err := os.ReadFile(path); string(want) != text {
			t.Errorf("%s differs (%v): if the format was meant to change, update docs/protocol.md and run with -update; got\n%.600s", path, err, text)
		}
	}
	paths, _ := filepath.Glob(filepath.Join(goldenDir, "*.hex"))
	for _, path := range paths {
		if g[strings.TrimSuffix(filepath.Base(path), ".hex")] == "" {
			t.Errorf("nothing produces %s: delete it", path)
		}
	}
}
