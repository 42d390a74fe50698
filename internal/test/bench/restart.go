package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/memx/memx/client"
	"github.com/memx/memx/internal/command/load"
	"github.com/memx/memx/internal/host/lab"
)

// loneServer holds the only copy of a volume, so no other server can hide a stall or take its pages.
type loneServer struct {
	rig       *rig
	host      *lab.Host
	program   string // its installed binary
	stateDir  string
	heldBytes int64
	process   *process
}

// install puts a new copy of the binary in place, as a package does.
func (s *loneServer) install() error {
	contents, err := os.ReadFile(s.rig.memx)
	if err != nil {
		return err
	}
	if err := os.WriteFile(s.program+".new", contents, 0o700); err != nil { //nolint:gosec // it is a program
		return err
	}
	return os.Rename(s.program+".new", s.program)
}

func (s *loneServer) start() (err error) {
	args := s.rig.command("server", "--name=lone", fmt.Sprint("--capacity=", s.heldBytes*3/2), "--datapath="+s.rig.datapath, "--state-dir="+s.stateDir).Args
	s.process, _, err = s.rig.startAndListen(s.host, exec.Command(s.program, args[1:]...))
	if err != nil {
		return err
	}
	started := s.process
	s.rig.later(func() error {
		_ = started.Process.Kill() // or it would save everything once more; it may have stopped already
		return nil
	})
	return nil
}

func (s *loneServer) runsInstalledBinary() error {
	running, errRunning := os.Stat(fmt.Sprintf("/proc/%d/exe", s.process.Process.Pid))
	installed, errInstalled := os.Stat(s.program)
	if err := errors.Join(errRunning, errInstalled); err != nil {
		return err
	}
	if !os.SameFile(running, installed) {
		return errors.New("the server still runs its old binary")
	}
	return nil
}

func (s *loneServer) attach(ctx context.Context) (v *client.Volume, err error) {
	err = s.rig.inCluster(s.rig.client, func(cluster client.Cluster) error {
		v, err = client.Attach(ctx, cluster, client.Config{Name: "v", SizeBytes: s.heldBytes, Redundancy: client.Redundancy{K: 1}})
		return err
	})
	return v, err
}

// restart fills a server, reloads it under load, and then stops and starts it.
func (b *bench) restart(ctx context.Context, r *rig) error {
	disk, err := os.MkdirTemp(b.diskDir, "memx-bench")
	if err != nil {
		return err
	}
	r.later(func() error { return os.RemoveAll(disk) })
	s := &loneServer{rig: r, program: r.path("memx"), stateDir: filepath.Join(disk, "state"), heldBytes: b.heldMiB << 20}
	if s.host, _, err = r.addHost(); err != nil {
		return err
	}
	if err := s.install(); err != nil {
		return err
	}
	if err := s.start(); err != nil {
		return err
	}
	v, err := s.attach(ctx)
	if err != nil {
		return err
	}
	if err = load.Fill(ctx, v, s.heldBytes); err == nil {
		err = b.reload(ctx, s, v)
	}
	if err != nil {
		return errors.Join(err, v.Abandon())
	}
	if err := v.Close(); err != nil {
		return err
	}
	return b.saveAndRestore(ctx, s, filepath.Join(disk, "plain"))
}

// reload takes the longest request over several reloads, each to a newly installed binary.
func (b *bench) reload(ctx context.Context, s *loneServer, v *client.Volume) error {
	const roundLength = 3 * time.Second
	calm, err := longestRequests(ctx, v, s.heldBytes, roundLength)
	if err != nil {
		return err
	}
	var longest time.Duration
	for range b.rounds {
		if err := s.install(); err != nil {
			return err
		}
		signal := time.AfterFunc(roundLength/6, func() { _ = s.process.Process.Signal(syscall.SIGUSR2) })
		round, err := longestRequests(ctx, v, s.heldBytes, roundLength)
		signal.Stop()
		if err := errors.Join(err, s.runsInstalledBinary()); err != nil {
			return err
		}
		longest = max(longest, round.read, round.write)
	}
	b.atMost(fmt.Sprintf("Longest request while a server with %d MiB reloads, ms", b.heldMiB), micros(longest)/1000, 100)
	b.inform("Longest request without a reload, ms", micros(max(calm.read, calm.write))/1000)
	return nil
}

// saveAndRestore times a whole stop and a whole start, as an operator sees them.
func (b *bench) saveAndRestore(ctx context.Context, s *loneServer, plainFile string) error {
	plain, err := measureDisk(ctx, plainFile, s.heldBytes)
	if err != nil {
		return err
	}
	began := time.Now()
	if err := errors.Join(s.process.Process.Signal(syscall.SIGTERM), s.process.Wait()); err != nil {
		return err
	}
	saving := time.Since(began)
	if err := dropFromCache(s.stateDir); err != nil {
		return err
	}
	began = time.Now()
	if err := s.start(); err != nil {
		return err
	}
	restoring := time.Since(began)
	if err := s.expectWhole(ctx); err != nil {
		return err
	}
	fresh, err := firstTouch()
	if err != nil {
		return err
	}
	heldMiB := float64(b.heldMiB)
	b.inform("The disk's synced write, MiB/s", heldMiB/plain.write.Seconds())
	b.inform("The disk's cold read, MiB/s", heldMiB/plain.read.Seconds())
	b.inform("Ceiling for restoring: new memory for one thread, MiB/s", fresh*pageBytes/(1<<20))
	b.atLeast("Saving, from the signal to the exit ÷ the disk's synced write", plain.write.Seconds()/saving.Seconds(), 0.5)
	b.atLeast("Restoring, from the start to serving ÷ the disk's cold read", plain.read.Seconds()/restoring.Seconds(), 0.5)
	return nil
}

// expectWhole checks that the server had everything back when it said so, and then every page's seal.
func (s *loneServer) expectWhole(ctx context.Context) error {
	total, err := s.rig.totals(ctx)
	if err != nil {
		return err
	}
	if total.UsedBytes < s.heldBytes {
		return fmt.Errorf("the server has %d of its %d bytes back", total.UsedBytes, s.heldBytes)
	}
	v, err := s.attach(ctx)
	if err != nil {
		return err
	}
	report, err := v.Scrub(ctx, func(client.ScrubReport) {})
	if err == nil && (report.PagesLost > 0 || report.PagesChecked < s.heldBytes/pageBytes) {
		err = fmt.Errorf("after the restart, a scrub finds %+v", report)
	}
	return errors.Join(err, v.Delete())
}
