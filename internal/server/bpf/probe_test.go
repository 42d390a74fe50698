package bpf

import (
	"slices"
	"testing"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/serve"
)

func (c *client) probe(mtu int) []byte {
	frame := c.frame(packet{Header: c.header(wire.OpProbe, 0, 0)})
	return append(slices.Clone(frame), make([]byte, wire.EthernetBytes+mtu-len(frame))...)
}

func TestTheKernelAnswersAWritersProbeAtFullSize(t *testing.T) {
	eachKernelPath(t, func(t *testing.T, datapath message.Datapath) {
		for _, mtu := range []int{wire.MinMTU, 3000} { // a test run of a tc program takes no more than a page
			r, c := readyRig(t, datapath, mtu)
			probe := c.probe(mtu)
			verdict, reply := r.run(probe)
			if verdict != replied || len(reply) != len(probe) {
				t.Fatalf("a probe of %d bytes: %s, with %d bytes", len(probe), verdict, len(reply))
			}
			if got := c.parse([][]byte{reply}); len(got) != 1 || got[0].Op != wire.OpProbe || got[0].Flags&wire.FlagUser != 0 {
				t.Errorf("the reply is %+v", got)
			}
			r.expect(dropped, "a probe with a wrong tag", altered(probe, 70, 1))
			r.engine.Stop(serve.SaveLogs)
			r.expect(passed, "a probe of a server that is stopping", c.probe(mtu))
			if replies := r.deliver(c.probe(mtu)); len(replies) != 0 {
				t.Error("a server that is stopping says that it is alive")
			}
		}
	})
}

func TestTheUserPathAnswersAProbeAtFullSize(t *testing.T) {
	r, c := readyRig(t, message.DatapathUser, 1500)
	probe := c.probe(1400)
	if replies := r.deliver(probe); len(replies) != 1 || len(replies[0]) != len(probe) || c.parse(replies)[0].Op != wire.OpProbe {
		t.Fatalf("got %d replies", len(replies))
	}
}
