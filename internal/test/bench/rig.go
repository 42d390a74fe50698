package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/memx/memx/client"
	"github.com/memx/memx/internal/host/cgroup"
	"github.com/memx/memx/internal/host/keyfile"
	"github.com/memx/memx/internal/host/lab"
	"github.com/memx/memx/internal/protocol/wire"
)

// rig is one bridge with a client host, memx servers as processes, and whatever
// else a benchmark adds. Close undoes all of it, last first.
type rig struct {
	lab      *lab.Lab
	mtu      int
	datapath string
	logger   *slog.Logger // for the volumes attached from now on
	dir      string
	memx     string
	key      wire.Key
	client   *lab.Host
	servers  []*process
	hosts    int
	undo     []func() error
}

type process struct {
	*exec.Cmd
	host *lab.Host
}

// build builds one of the module's commands into a directory, as a release would be.
func build(dir, command string) (string, error) {
	path := filepath.Join(dir, filepath.Base(command))
	compile := exec.Command("go", "build", "-o", path, "github.com/memx/memx/"+command)
	compile.Env, compile.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
	return path, compile.Run()
}

func newRig(memx string, mtu, servers int, datapath string) (_ *rig, err error) {
	r := &rig{memx: memx, mtu: mtu, datapath: datapath, key: wire.GenerateKey()}
	defer func() {
		if err != nil {
			err = errors.Join(err, r.Close())
		}
	}()
	if r.dir, err = os.MkdirTemp("", "memx-bench"); err != nil {
		return nil, err
	}
	r.later(func() error { return os.RemoveAll(r.dir) })
	if r.lab, err = lab.New(lab.Config{MTU: mtu, GRO: datapath == "xdp"}); err != nil {
		return nil, err
	}
	r.later(r.lab.Close)
	if err = keyfile.Write(r.path("key"), r.key); err != nil {
		return nil, err
	}
	if r.client, _, err = r.addHost(); err != nil {
		return nil, err
	}
	for range servers {
		if _, err := r.addServer(nil, "4G"); err != nil {
			return nil, err
		}
	}
	return r, nil
}

// addServer starts a server on a new host, in a cgroup unless that is nil.
func (r *rig) addServer(group *cgroup.Group, capacity string) (*process, error) {
	host, _, err := r.addHost()
	if err != nil {
		return nil, err
	}
	cmd := r.command("server", "--capacity="+capacity, "--drain-timeout=0", fmt.Sprint("--name=s", len(r.servers)), "--datapath="+r.datapath, "--state-dir="+r.path("state"))
	if group != nil {
		cmd = group.Command(cmd.Args...)
	}
	server, _, err := r.startAndListen(host, cmd)
	if err == nil {
		r.servers = append(r.servers, server)
	}
	return server, err
}

func (r *rig) later(undo func() error) { r.undo = append(r.undo, undo) }

// scope undoes what work sets up, as soon as work returns.
func (r *rig) scope(work func() error) (err error) {
	before := len(r.undo)
	defer func() { err = errors.Join(err, r.undoTo(before)) }()
	return work()
}

func (r *rig) undoTo(count int) (err error) {
	for _, undo := range slices.Backward(r.undo[count:]) {
		err = errors.Join(err, undo())
	}
	r.undo = r.undo[:count]
	return err
}

func (r *rig) Close() error { return r.undoTo(0) }

func (r *rig) path(name string) string { return filepath.Join(r.dir, name) }

func (r *rig) addHost() (*lab.Host, netip.Addr, error) {
	r.hosts++
	address := netip.AddrFrom4([4]byte{192, 0, 2, byte(r.hosts)})
	host, err := r.lab.AddHost(lab.HostConfig{Address: netip.PrefixFrom(address, 24)})
	return host, address, err
}

// start runs a program in a host until the rig is closed.
func (r *rig) start(host *lab.Host, cmd *exec.Cmd) (*process, error) {
	// A Ctrl-C must not take a device's server away before the device.
	cmd.Stderr, cmd.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Setpgid: true}
	if err := host.Start(cmd); err != nil {
		return nil, err
	}
	r.later(func() error {
		_ = cmd.Process.Signal(syscall.SIGTERM) // it may have been killed on purpose
		_ = cmd.Wait()
		return nil
	})
	return &process{cmd, host}, nil
}

// startMemx runs a memx command, and returns the first line that it prints.
func (r *rig) startMemx(host *lab.Host, args ...string) (*process, string, error) {
	return r.startAndListen(host, r.command(args...))
}

func (r *rig) command(args ...string) *exec.Cmd {
	return exec.Command(r.memx, append(args, "--iface="+lab.Interface, "--key="+r.path("key"), "--run-dir="+r.path("run"), "--log-level=error", "--config="+os.DevNull)...)
}

func (r *rig) startAndListen(host *lab.Host, cmd *exec.Cmd) (*process, string, error) {
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return nil, "", err
	}
	p, err := r.start(host, cmd)
	if err != nil {
		return nil, "", err
	}
	line, err := bufio.NewReader(stdout).ReadString('\n')
	if err != nil {
		return nil, "", fmt.Errorf("%v did not start: %w", cmd, err)
	}
	return p, strings.TrimSpace(line), nil
}

// output runs a program in a host to its end.
func output(host *lab.Host, name string, args ...string) (text string, err error) {
	err = host.Do(func() error {
		cmd := exec.Command(name, args...)
		cmd.Stderr = os.Stderr
		out, err := cmd.Output()
		if text = strings.TrimSpace(string(out)); err != nil {
			return fmt.Errorf("%s %s: %w", name, strings.Join(args, " "), err)
		}
		return nil
	})
	return text, err
}

func (r *rig) inCluster(host *lab.Host, work func(client.Cluster) error) error {
	return host.Do(func() error {
		network, err := wire.OpenInterface(lab.Interface, wire.DefaultEtherType)
		if err != nil {
			return err
		}
		return work(client.Cluster{Network: network, Key: r.key, Logger: r.logger})
	})
}

// attach makes a volume through the library, and deletes it in the end.
func (r *rig) attach(ctx context.Context, host *lab.Host, config client.Config) (v *client.Volume, err error) {
	config.Name = fmt.Sprint("v", len(r.undo))
	err = r.inCluster(host, func(cluster client.Cluster) error {
		v, err = client.Attach(ctx, cluster, config)
		return err
	})
	if err == nil {
		r.later(v.Delete)
	}
	return v, err
}

func (r *rig) status(ctx context.Context) (report *client.Report, err error) {
	err = r.inCluster(r.client, func(cluster client.Cluster) error {
		report, err = client.Status(ctx, cluster)
		return err
	})
	return report, err
}

func (r *rig) totals(ctx context.Context) (sum client.ServerStatus, err error) {
	report, err := r.status(ctx)
	if err != nil {
		return sum, err
	}
	for _, s := range report.Servers {
		sum.UsedBytes += s.UsedBytes
		sum.LogicalBytes += s.LogicalBytes
		sum.ReadsKernel += s.ReadsKernel
		sum.ReadsUser += s.ReadsUser
		sum.WritesKernel += s.WritesKernel
		sum.WritesUser += s.WritesUser
	}
	return sum, nil
}
