package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/memx/memx/internal/command/load"
)

// figures are a subject's medians over the rounds.
type figures struct {
	p50Micros, p99Micros, iops, cpuMicros float64
}

// bench runs comparisons, and keeps what they show.
type bench struct {
	memx     string
	rounds   int
	duration time.Duration
	heldMiB  int64
	diskDir  string
	only     *regexp.Regexp
	checks   []string
	panels   []panel
}

// busyTime returns the CPU time that the whole machine has used: client, servers and kernel.
func busyTime() (time.Duration, error) {
	stat, err := os.ReadFile("/proc/stat")
	if err != nil {
		return 0, err
	}
	var ticks int64
	fields := strings.Fields(string(stat))
	for _, column := range []int{1, 2, 3, 6, 7} { // user, nice, system, irq, softirq
		n, err := strconv.ParseInt(fields[column], 10, 64)
		if err != nil {
			return 0, err
		}
		ticks += n
	}
	return time.Duration(ticks) * 10 * time.Millisecond, nil
}

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

func median[T any](samples []T, value func(T) float64) float64 {
	values := make([]float64, len(samples))
	for i, sample := range samples {
		values[i] = value(sample)
	}
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

// compare runs a job on each subject in turn, round after round, and prints the
// medians. It returns nil if the title is not selected.
func (b *bench) compare(ctx context.Context, title string, job load.Job, subjects ...subject) ([]figures, error) {
	if !b.only.MatchString(title) {
		return nil, nil
	}
	job.Duration = b.duration
	samples := make([][]figures, len(subjects))
	for range b.rounds {
		for i, s := range subjects {
			sample, err := measure(ctx, s, job)
			if err != nil {
				return nil, fmt.Errorf("%s: %s: %w", title, s.name, err)
			}
			samples[i] = append(samples[i], sample)
		}
	}
	fmt.Printf("\n| %s | p50 µs | p99 µs | IOPS | MiB/s | CPU µs/op |\n| --- | ---: | ---: | ---: | ---: | ---: |\n", title)
	medians := make([]figures, len(subjects))
	for i, s := range subjects {
		f := figures{
			median(samples[i], func(f figures) float64 { return f.p50Micros }), median(samples[i], func(f figures) float64 { return f.p99Micros }),
			median(samples[i], func(f figures) float64 { return f.iops }), median(samples[i], func(f figures) float64 { return f.cpuMicros }),
		}
		fmt.Printf("| %s | %.1f | %.1f | %.0f | %.1f | %.1f |\n", s.name, f.p50Micros, f.p99Micros, f.iops, f.iops*float64(job.BlockBytes)/(1<<20), f.cpuMicros)
		medians[i] = f
	}
	return medians, nil
}

// measure takes a very short run's CPU time off, which is what fio needs to start.
func measure(ctx context.Context, s subject, job load.Job) (figures, error) {
	short := job
	short.Duration = time.Millisecond
	base, baseCPU, err := runCounted(ctx, s, short)
	if err != nil {
		return figures{}, err
	}
	result, cpu, err := runCounted(ctx, s, job)
	return figures{micros(result.P50), micros(result.P99), result.IOPS(), micros(cpu-baseCPU) / float64(result.Requests-base.Requests)}, err
}

func runCounted(ctx context.Context, s subject, job load.Job) (load.Result, time.Duration, error) {
	before, errBefore := busyTime()
	result, err := s.run(ctx, job)
	after, errAfter := busyTime()
	return result, after - before, cmp.Or(ctx.Err(), errBefore, err, errAfter)
}

func (b *bench) atLeast(what string, value, target float64) {
	b.check(what, value, fmt.Sprint("at least ", target), value >= target)
}

func (b *bench) atMost(what string, value, target float64) {
	b.check(what, value, fmt.Sprint("at most ", target), value <= target)
}

func (b *bench) check(what string, value float64, target string, met bool) {
	b.checks = append(b.checks, fmt.Sprintf("| %s | %.2f | %s | %s |", what, value, target, map[bool]string{true: "met", false: "**missed**"}[met]))
}

func (b *bench) inform(what string, value float64) {
	b.checks = append(b.checks, fmt.Sprintf("| %s | %.2f | | |", what, value))
}
