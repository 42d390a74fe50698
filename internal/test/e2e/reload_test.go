package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

const (
	reloadedLog     = "msg=reloaded"
	cannotReloadLog = "cannot reload"
)

// installed is a server that runs from a path of its own, with a configuration file of its own.
type installed struct {
	*server
	t            testing.TB
	path, config string
}

// addInstalled starts it through a wrapper such as setpriv, if one is given.
func (c *cluster) addInstalled(config string, wrapper ...string) *installed {
	c.t.Helper()
	dir := c.t.TempDir()
	s := &installed{server: &server{host: c.addHost()}, t: c.t, path: filepath.Join(dir, "memx"), config: filepath.Join(dir, "config.toml")}
	s.install(memxBinary(c.t))
	s.configure(config)
	c.servers = append(c.servers, s.server)
	cmd := command(append(slices.Clone(s.host.env), "MEMX_CONFIG="+s.config), "server", "--datapath", c.datapath)
	cmd.Args = slices.Concat(wrapper, []string{s.path}, cmd.Args[1:])
	cmd.Path = cmd.Args[0]
	s.process = startProcess(c.t, s.host.Host, cmd)
	s.firstLine()
	_ = syscall.Setpriority(syscall.PRIO_PGRP, s.cmd.Process.Pid, -10) // as in restart
	return s
}

func memxBinary(t testing.TB) []byte {
	program, err := os.ReadFile(binary)
	must(t, err)
	return program
}

// install replaces the file as a package manager does.
func (s *installed) install(program []byte) {
	s.t.Helper()
	// A child that another test forks meanwhile would have it open for writing, and so make it busy.
	syscall.ForkLock.RLock()
	err := os.WriteFile(s.path+".new", program, 0o755)
	syscall.ForkLock.RUnlock()
	must(s.t, err)
	must(s.t, os.Rename(s.path+".new", s.path))
}

func (s *installed) configure(config string) {
	s.t.Helper()
	must(s.t, os.WriteFile(s.config, []byte("[server]\n"+config+"\n"), 0o600))
}

func (s *installed) proc(name string) string {
	return fmt.Sprintf("/proc/%d/%s", s.cmd.Process.Pid, name)
}

func (s *installed) readProc(name string) string {
	s.t.Helper()
	text, err := os.ReadFile(s.proc(name))
	must(s.t, err)
	return strings.TrimSpace(string(text))
}

func (s *installed) runsInstalled() bool {
	running, errRunning := os.Stat(s.proc("exe"))
	named, errNamed := os.Stat(s.path)
	return errRunning == nil && errNamed == nil && os.SameFile(running, named)
}

// tryReload returns the line that says how it went.
func (s *installed) tryReload() (outcome string) {
	s.t.Helper()
	logged := len(s.stderr.String())
	s.signal(syscall.SIGUSR2)
	eventually(s.t, func() error {
		for line := range strings.Lines(s.stderr.String()[logged:]) {
			if strings.HasSuffix(line, "\n") && (strings.Contains(line, reloadedLog) || strings.Contains(line, cannotReloadLog)) {
				outcome = line
				return nil
			}
		}
		if !s.running() {
			s.t.Fatalf("the server ended (%v) in a reload", s.cmd.ProcessState)
		}
		return fmt.Errorf("the reload has not ended")
	})
	return outcome
}

func (s *installed) upgrade() {
	s.t.Helper()
	s.install(memxBinary(s.t))
	if outcome := s.tryReload(); !strings.Contains(outcome, reloadedLog) || !s.runsInstalled() {
		s.t.Fatalf("the new binary is not running: %s", outcome)
	}
}

// asTheUnitRuns has the capabilities of memx-server.service, and systemd's soft limit on descriptors.
var asTheUnitRuns = []string{
	"/usr/bin/prlimit", "--nofile=1024:", "setpriv", "--no-new-privs", "--bounding-set=-all,+net_raw,+bpf,+perfmon,+net_admin,+ipc_lock",
}

func TestReloadUnderLoad(t *testing.T) {
	for _, datapath := range []string{"xdp", "tc", "user"} {
		t.Run(datapath, func(t *testing.T) {
			c := newCluster(t, clusterConfig{datapath: datapath})
			s := c.addInstalled(`capacity = "1G"`, asTheUnitRuns...)
			v := c.newVictim("1+0")
			neighbour, data := s.host.attach("beside", "--size", "8M", "--redundancy", "1+0"), randomBytes(3, 4*mib)
			neighbour.write(data, 0)
			hooks := s.host.hooks()
			v.underLoad(s.upgrade)()
			s.upgrade()
			v.expectWitness()
			neighbour.expect(data, 0)
			t.Log(s.stderr.String())
			for _, log := range []string{v.stderr.String(), neighbour.stderr.String(), s.stderr.String()} {
				if strings.Contains(log, "stopped answering") || strings.Contains(log, rebuiltLog) || strings.Contains(log, "level=ERROR") {
					t.Errorf("the reload was noticed:\n%s", log)
				}
			}
			if now := s.host.hooks(); !slices.Equal(now, hooks) || s.readProc("comm") != "memx" || strings.Count(s.stdout.String(), "\n") != 1 {
				t.Errorf("%q has %v on the interface, had %v, and has printed %q", s.readProc("comm"), now, hooks, &s.stdout)
			}
		})
	}
}
