package e2e

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"
	"time"
)

var restartSeed = flag.Uint64("restart-seed", 1, "seed of the random restarts")

const (
	defaultDrainTimeout = time.Minute

	slowLinkBitsPerSecond = 50e6
	slowLinkQueueBytes    = 256 * kib
)

// restartCase is a cluster whose servers are stopped, started and reloaded at random.
type restartCase struct {
	k, m, spares int
	slowLinks    bool
	drainTimeout string // default 1m
	steps        int
}

func (r restartCase) String() string {
	return fmt.Sprintf("%d+%d,spares=%d,slow=%t,drain=%s", r.k, r.m, r.spares, r.slowLinks, cmp.Or(r.drainTimeout, "default"))
}

// restlessOperator gives servers orders as a service manager would, and never looks at the volumes first.
type restlessOperator struct {
	t        testing.TB
	pick     *rand.Rand
	servers  []*server
	stopping map[*server]bool // told to stop, and not started since
}

func isReady(s *server) bool { return strings.Contains(s.stdout.String(), "\n") }

// stop may come while a server is still starting or reloading. It never sends a further signal, which drops pages.
func (o *restlessOperator) stop(servers []*server) {
	for _, s := range servers {
		if !o.stopping[s] {
			o.expectRunning(s)
			o.stopping[s] = true
			s.signal(syscall.SIGTERM)
		}
	}
}

// start waits for each old process to end, and does not wait for the new one to be ready.
func (o *restlessOperator) start(servers []*server) {
	for _, s := range servers {
		if !o.stopping[s] {
			continue
		}
		o.expectOrderlyEnd(s)
		delete(o.stopping, s)
		s.process = s.host.run(s.args...)
		s.raisePriority()
	}
}

// expectOrderlyEnd also looks at the log, since redundancy would hide the loss of one server's file.
func (o *restlessOperator) expectOrderlyEnd(s *server) {
	code := s.waitUpTo(defaultDrainTimeout + patience)
	status, _ := s.cmd.ProcessState.Sys().(syscall.WaitStatus)
	// A process that has only just begun has no handler for the signal yet.
	tooEarly := status.Signaled() && status.Signal() == syscall.SIGTERM && !isReady(s)
	if code != 0 && !tooEarly {
		o.t.Fatalf("%v stopped with %v", s.process, s.cmd.ProcessState)
	}
	if strings.Contains(s.stderr.String(), notServedLog) {
		o.t.Fatalf("%v did not serve what it had saved", s.process)
	}
}

func (o *restlessOperator) reload(servers []*server) {
	for _, s := range servers {
		if !o.stopping[s] {
			s.firstLine()
			o.expectRunning(s)
			s.signal(syscall.SIGUSR2)
		}
	}
}

func (o *restlessOperator) restart(servers []*server) {
	o.stop(servers)
	o.start(servers)
}

func (o *restlessOperator) restartInTurn(servers []*server) {
	for _, s := range servers {
		o.restart([]*server{s})
	}
}

func (o *restlessOperator) expectRunning(s *server) {
	if !s.running() {
		o.t.Fatalf("%v has ended by itself (%v)", s.process, s.cmd.ProcessState)
	}
}

// restartStep is one order to some of the servers.
type restartStep struct {
	name  string
	order func(servers []*server)
	count int
}

// plan has every server reloaded at once, restarted at once and restarted in turn, among random steps.
func (o *restlessOperator) plan(steps int) []restartStep {
	all := len(o.servers)
	orders := []restartStep{
		{"reload", o.reload, all}, {"restart at once", o.restart, all}, {"restart in turn", o.restartInTurn, all},
		{"stop", o.stop, all}, {"start", o.start, all},
	}
	plan := append([]restartStep{}, orders[:3]...)
	for len(plan) < steps {
		step := orders[o.pick.IntN(len(orders))]
		step.count = 1 + o.pick.IntN(all)
		plan = append(plan, step)
	}
	o.pick.Shuffle(len(plan), func(i, j int) { plan[i], plan[j] = plan[j], plan[i] })
	return plan
}

func (o *restlessOperator) take(step restartStep) {
	var servers []*server
	var names []string
	for _, i := range o.pick.Perm(len(o.servers))[:step.count] {
		servers = append(servers, o.servers[i])
		names = append(names, fmt.Sprint("s", i+1))
	}
	o.t.Log(time.Now().UTC().Format("15:04:05.000"), step.name, names)
	step.order(servers)
	// The pause is no wait for anything. It has the next order meet the servers at different stages.
	pauses := []time.Duration{0, 0, 20 * time.Millisecond, 200 * time.Millisecond, time.Second}
	time.Sleep(pauses[o.pick.IntN(len(pauses))])
}

// run takes a number that gives each case of one seed its own orders.
func (r restartCase) run(t *testing.T, stream uint64) {
	t.Logf("to repeat these orders, add -restart-seed %d", *restartSeed)
	pick := rand.New(rand.NewPCG(*restartSeed, stream))
	c := newCluster(t, clusterConfig{})
	for range r.k + r.m + r.spares {
		datapaths := []string{"xdp", "tc", "user"}
		c.addServer("--datapath", datapaths[pick.IntN(len(datapaths))], "--drain-timeout", cmp.Or(r.drainTimeout, defaultDrainTimeout.String()))
	}
	redundancy := fmt.Sprintf("--redundancy=%d+%d", r.k, r.m)
	kept, detached := randomBytes(1, 8*mib), c.client.attach("detached", "--size=8M", redundancy)
	detached.write(kept, 0)
	detached.stop()
	d := c.client.attach("v", steadyVolumeSize, redundancy)
	load := d.startSteadyLoad()
	if r.slowLinks {
		for _, s := range c.servers {
			must(t, s.host.SetRate(slowLinkBitsPerSecond, slowLinkQueueBytes))
		}
	}

	operator := &restlessOperator{t: t, pick: pick, servers: c.servers, stopping: map[*server]bool{}}
	for _, step := range operator.plan(r.steps) {
		operator.take(step)
		load.expectRunning()
	}
	operator.start(c.servers)
	// A stop may overtake any of the random reloads, so this one is seen through.
	reloadAll(c.servers...)
	load.finish()
	for _, s := range c.servers {
		operator.expectRunning(s)
	}
	c.client.awaitVolumeState("v", "healthy")
	c.client.awaitVolumeState("detached", "healthy")
	c.client.expectNothingToRepair("v")
	d.stop()

	// Another host finds everything, also without as many servers as the code allows for.
	other := c.addHost()
	d, detached = other.attach("v"), other.attach("detached")
	other.expectNothingToRepair("detached")
	killing(c.servers[:r.m]...)()
	load.expectJournal(d)
	detached.expect(kept, 0)
}

func TestRandomRestartsLoseNothing(t *testing.T) {
	t.Parallel()
	restartCase{k: 1, m: 1, spares: 1, drainTimeout: "300ms", steps: 8}.run(t, 0)
}
