// Command bench measures memx beside NBD, in network namespaces of its own, and
// prints Markdown tables. `make bench` runs it; docs/performance.md has the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"runtime/pprof"
	"strings"
	"syscall"
	"time"
)

// suite is a set of comparisons that share a rig.
type suite struct {
	name         string
	mtu, servers int
	datapath     string
	run          func(b *bench, ctx context.Context, r *rig) error
}

var suites = []suite{
	{"random", 1500, 5, "tc", (*bench).random},
	{"jumbo", 9000, 5, "tc", (*bench).sequential},
	{"sequential", 1500, 5, "tc", (*bench).sequential},
	{"ahead", 1500, 5, "tc", (*bench).readAhead},
	{"ahead", 1500, 5, "user", (*bench).readAhead},
	{"scale", 1500, 5, "tc", (*bench).scale},
	{"idle", 1500, 5, "tc", (*bench).idle},
	{"idle", 1500, 1, "tc", (*bench).idleLender},
	{"schedule", 1500, 4, "tc", (*bench).schedules},
	{"incast", 1500, 16, "tc", (*bench).incast},
	{"guest", 1500, 5, "tc", (*bench).guest},
	{"paging", 1500, 5, "tc", (*bench).paging},
	{"write-back", 1500, 5, "tc", (*bench).writeBack},
	{"parity-log", 1500, 5, "tc", (*bench).parityLog},
	{"encryption", 1500, 5, "tc", (*bench).encryption},
	{"scratch", 1500, 5, "tc", (*bench).scratch},
	{"recovery-stall", 1500, 8, "tc", (*bench).stall},
	{"recovery-catch-up", 1500, 5, "tc", (*bench).catchUp},
	{"recovery-restart", 9000, 0, "tc", (*bench).restart},
	{"rebuild-standard", 1500, 0, "tc", (*bench).rebuild},
	{"rebuild-jumbo", 9000, 0, "tc", (*bench).rebuild},
	{"shrink", 1500, 1, "tc", (*bench).shrink},
	{"shrink", 9000, 1, "tc", (*bench).shrink},
	{"burst-1000", 1500, 1, "tc", burst(1000, false)},
	{"burst-2000", 1500, 1, "tc", burst(2000, false)},
	{"burst-4000", 1500, 1, "tc", burst(4000, false)},
	{"scattered-500", 1500, 1, "tc", burst(500, true)},
	{"scattered-1000", 1500, 1, "tc", burst(1000, true)},
	{"drain", 1500, 2, "tc", (*bench).drain},
	{"drain", 9000, 2, "tc", (*bench).drain},
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() (err error) {
	b := &bench{}
	flag.IntVar(&b.rounds, "rounds", 5, "rounds to take the median of")
	flag.DurationVar(&b.duration, "time", time.Second, "length of one measurement")
	flag.Int64Var(&b.heldMiB, "held", 4096, "MiB that the server holds which is reloaded, saved and restored")
	flag.StringVar(&b.diskDir, "disk", "/var/tmp", "a directory on the disk that it saves to")
	selected := flag.String("suites", "", "run only the suites that match this pattern")
	only := flag.String("only", "", "run only the comparisons whose title matches this pattern")
	chart := flag.String("chart", "", "draw the chart into this SVG file")
	profile := flag.String("cpuprofile", "", "write this process's CPU profile to this file")
	flag.Parse()
	suitePattern, err := regexp.Compile(*selected)
	if err != nil {
		return err
	}
	if b.only, err = regexp.Compile(*only); err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	dir, err := os.MkdirTemp("", "memx-bench")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	if b.memx, err = build(dir, "cmd/memx"); err != nil {
		return err
	}
	if *profile != "" {
		file, err := os.Create(*profile)
		if err != nil {
			return err
		}
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	for _, s := range suites {
		if suitePattern.MatchString(s.name) {
			if err := b.runSuite(ctx, s); err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
		}
	}
	fmt.Printf("\n| Ratio or figure | Measured | Target | |\n| --- | ---: | --- | --- |\n%s\n", strings.Join(b.checks, "\n"))
	if *chart == "" || len(b.panels) == 0 {
		return nil
	}
	return writeChart(*chart, b.panels)
}

func (b *bench) runSuite(ctx context.Context, s suite) error {
	r, err := newRig(b.memx, s.mtu, s.servers, s.datapath)
	if err != nil {
		return err
	}
	return errors.Join(s.run(b, ctx, r), r.Close())
}
