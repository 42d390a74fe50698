package sim

import (
	"flag"
	"io"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/memx/memx/internal/test/testenv"
)

var (
	firstSeed = flag.Uint64("first", 1, "the first seed")
	seeds     = flag.Uint64("seeds", 500, "how many seeds to run")
	trace     = flag.Bool("story", false, "print what happens")
)

func TestMain(m *testing.M) { testenv.Main(m) }

func story() io.Writer {
	if *trace {
		return os.Stdout
	}
	return nil
}

func eachSeed(t *testing.T, count uint64, run func(seed uint64) error) {
	var next, failures atomic.Uint64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for n := next.Add(1); n <= count && failures.Load() < 10; n = next.Add(1) {
				seed := *firstSeed + n - 1
				if err := run(seed); err != nil {
					failures.Add(1)
					t.Errorf("seed %d: %v\nreplay: go test ./internal/test/sim -run %s -first %d -seeds 1 -story", seed, err, t.Name(), seed)
				}
			}
		})
	}
	workers.Wait()
}

func TestSeeds(t *testing.T) {
	var requests, faults, attaches, errs, drains, caretakers, spills, coincidences, overwhelmed, restarts, reloads, rollbacks, repairs atomic.Uint64
	eachSeed(t, *seeds, func(seed uint64) error {
		result, err := Run(seed, story())
		requests.Add(uint64(result.Requests))
		errs.Add(uint64(result.Errors))
		faults.Add(uint64(result.ServerFaults))
		drains.Add(uint64(result.Drains))
		caretakers.Add(uint64(result.Caretakers))
		spills.Add(uint64(result.Spills))
		attaches.Add(uint64(result.Attaches))
		restarts.Add(uint64(result.Restarts))
		reloads.Add(uint64(result.Reloads))
		rollbacks.Add(uint64(result.Rollbacks))
		repairs.Add(uint64(result.Repairs))
		coincidences.Add(uint64(result.LossesBesideAbsences))
		if result.Overwhelmed {
			overwhelmed.Add(1)
		}
		return err
	})
	t.Logf("%d servers restarted, %d reloaded, %d found old files, and %d began a repair", restarts.Load(), reloads.Load(), rollbacks.Load(), repairs.Load())
	t.Logf("M servers were lost beside an absent one %d times, and %d runs lost more", coincidences.Load(), overwhelmed.Load())
	t.Logf("%d requests succeeded and %d failed, under %d server faults and %d attaches", requests.Load(), errs.Load(), faults.Load(), attaches.Load())
	t.Logf("%d servers were drained, %d caretakers attached, and %d groups overflowed", drains.Load(), caretakers.Load(), spills.Load())
	if *seeds >= 100 && !t.Failed() && (min(drains.Load(), caretakers.Load(), spills.Load(), coincidences.Load(), restarts.Load(), reloads.Load()) < *seeds/20 ||
		min(rollbacks.Load(), repairs.Load()) < *seeds/200 || overwhelmed.Load() > *seeds/3 ||

		requests.Load() < 100**seeds || faults.Load() < *seeds || attaches.Load() < 2**seeds) {
		t.Error("the runs did too little to prove anything")
	}
}

func TestASeedReplays(t *testing.T) {
	for seed := range uint64(10) {
		first, _ := Run(seed, nil)
		if second, _ := Run(seed, nil); first != second {
			t.Errorf("seed %d: %+v, then %+v", seed, first, second)
		}
	}
}
