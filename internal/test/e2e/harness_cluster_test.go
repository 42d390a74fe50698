package e2e

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/lab"
	"github.com/memx/memx/internal/test/testenv"
)

type clusterConfig struct {
	servers  int
	mtu      int    // default 1500
	datapath string // default auto
	capacity string // default 1G
	program  string // what new hosts have installed; default the binary under test
}

// cluster is servers and a first client, each on a host of its own.
type cluster struct {
	clusterConfig
	t       testing.TB
	lab     *lab.Lab
	dir     string
	keyFile string
	hosts   int

	servers []*server
	client  *host
}

// newCluster returns once every server is listening.
func newCluster(t testing.TB, config clusterConfig) *cluster {
	t.Helper()
	testenv.NeedRoot(t)
	touchSources()
	c := &cluster{clusterConfig: config, t: t, dir: t.TempDir()}
	var err error
	c.lab, err = lab.New(lab.Config{MTU: config.mtu, GRO: true})
	must(t, err)
	t.Cleanup(func() { must(t, c.lab.Close()) })
	c.keyFile = filepath.Join(c.dir, "key")
	c.client = c.addHost()
	c.client.run("keygen", c.keyFile).succeeds()
	for range config.servers {
		c.addServer()
	}
	return c
}

// host has its own run directory. The cluster's flags reach memx as variables.
type host struct {
	*lab.Host
	t        testing.TB
	address  netip.Addr
	runDir   string
	stateDir string
	env      []string
	// program is the memx that run starts. Processes that are running keep theirs.
	program string
}

func (c *cluster) addHost() *host {
	c.t.Helper()
	c.hosts++
	h := &host{
		t:        c.t,
		address:  netip.AddrFrom4([4]byte{10, 0, 0, byte(c.hosts)}),
		runDir:   filepath.Join(c.dir, fmt.Sprint("run", c.hosts)),
		stateDir: filepath.Join(c.dir, fmt.Sprint("state", c.hosts)),
		program:  cmp.Or(c.program, binary),
	}
	h.env = []string{"MEMX_IFACE=" + lab.Interface, "MEMX_KEY=" + c.keyFile, "MEMX_RUN_DIR=" + h.runDir, "MEMX_STATE_DIR=" + h.stateDir}
	var err error
	h.Host, err = c.lab.AddHost(lab.HostConfig{Address: netip.PrefixFrom(h.address, 24)})
	must(c.t, err)
	c.t.Cleanup(h.clearLeftovers)
	return h
}

// clearLeftovers runs after the host's processes have been killed.
func (h *host) clearLeftovers() {
	volumes, _ := os.ReadDir(h.runDir)
	for _, volume := range volumes {
		if output, err := command(h.env, "detach", volume.Name()).CombinedOutput(); err != nil {
			h.t.Errorf("cleaning up: %v: %s", err, output)
		}
	}
}

// run starts memx on the host and does not wait for it.
func (h *host) run(args ...string) *process {
	h.t.Helper()
	cmd := command(h.env, args...)
	cmd.Path, cmd.Args[0] = h.program, h.program
	return startProcess(h.t, h.Host, cmd)
}

type server struct {
	*process
	host *host
	args []string
}

func (c *cluster) addServer(flags ...string) *server {
	c.t.Helper()
	s := &server{host: c.addHost(), args: append([]string{
		"server", "--name", fmt.Sprint("s", len(c.servers)+1),
		"--capacity", cmp.Or(c.capacity, "1G"), "--datapath", cmp.Or(c.datapath, "auto"),
	}, flags...)}
	c.servers = append(c.servers, s)
	s.restart()
	return s
}

// restart kills the server if it runs, and starts it again on the same host.
func (s *server) restart() {
	s.host.t.Helper()
	if s.process != nil {
		s.kill()
	}
	s.process = s.host.run(s.args...)
	s.firstLine()
	s.raisePriority()
}

// raisePriority stands in for the processors of its own that a real server has.
// `make test-busy` is about servers that have none.
func (s *server) raisePriority() {
	if os.Getenv(busyVariable) == "" {
		_ = unix.Setpriority(unix.PRIO_PGRP, s.cmd.Process.Pid, -10)
	}
}

// report spells the JSON fields out, because they are a promise to users.
type report struct {
	Servers    []serverReport `json:"servers"`
	Volumes    []volumeReport `json:"volumes"`
	SavedBytes int64          `json:"saved_bytes"`
}

type serverReport struct {
	Name          string `json:"name"`
	MAC           string `json:"mac"`
	Datapath      string `json:"datapath"`
	State         string `json:"state"`
	CapacityBytes int64  `json:"capacity_bytes"`
	UsedBytes     int64  `json:"used_bytes"`
	LogicalBytes  int64  `json:"logical_bytes"`
	IndexBytes    int64  `json:"index_bytes"`
	ReadsKernel   int64  `json:"reads_kernel"`
	ReadsUser     int64  `json:"reads_user"`
	WritesKernel  int64  `json:"writes_kernel"`
	WritesUser    int64  `json:"writes_user"`

	DroppedUnauthenticated int64 `json:"dropped_unauthenticated"`
}

type volumeReport struct {
	Name       string `json:"name"`
	SizeBytes  int64  `json:"size_bytes"`
	Redundancy string `json:"redundancy"`
	State      string `json:"state"`
	Writer     string `json:"writer"`

	PurgeInSeconds   int64 `json:"purge_in_seconds"`
	GroupsOverflowed int64 `json:"groups_overflowed"`
}

func (h *host) status(flags ...string) report {
	h.t.Helper()
	var r report
	must(h.t, json.Unmarshal([]byte(h.run(append([]string{"status", "--json"}, flags...)...).succeeds()), &r))
	return r
}

// total sums the servers' numbers.
func (r report) total() (sum serverReport) {
	for _, s := range r.Servers {
		sum.CapacityBytes += s.CapacityBytes
		sum.UsedBytes += s.UsedBytes
		sum.LogicalBytes += s.LogicalBytes
		sum.IndexBytes += s.IndexBytes
		sum.ReadsKernel += s.ReadsKernel
		sum.ReadsUser += s.ReadsUser
		sum.WritesKernel += s.WritesKernel
		sum.WritesUser += s.WritesUser
	}
	return sum
}

func (h *host) expectVolumes(count int) []volumeReport {
	h.t.Helper()
	volumes := h.status().Volumes
	if len(volumes) != count {
		h.t.Fatalf("want %d volumes, got %+v", count, volumes)
	}
	return volumes
}

func (h *host) awaitUsedAtMost(bytes int64) {
	h.t.Helper()
	eventually(h.t, func() error {
		if used := h.status().total().UsedBytes; used > bytes {
			return fmt.Errorf("the servers hold %d bytes, want at most %d", used, bytes)
		}
		return nil
	})
}
