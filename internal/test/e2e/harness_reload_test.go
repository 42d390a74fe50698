package e2e

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"github.com/memx/memx/internal/host/lab"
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
	cmd := command(append(slices.Clone(s.host.env), "MEMX_CONFIG="+s.config), "server", "--datapath", cmp.Or(c.datapath, "auto"))
	cmd.Args = slices.Concat(wrapper, []string{s.path}, cmd.Args[1:])
	var err error
	cmd.Path, err = exec.LookPath(cmd.Args[0])
	must(c.t, err)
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

// expectRefusal wants a reload to fail for a reason.
func (s *installed) expectRefusal(reason string) {
	s.t.Helper()
	if outcome := s.tryReload(); !strings.Contains(outcome, cannotReloadLog) || !strings.Contains(outcome, reason) {
		s.t.Fatalf("want a refusal with %q, got %s", reason, outcome)
	}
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
	"prlimit", "--nofile=1024:", "setpriv", "--no-new-privs", "--bounding-set=-all,+net_raw,+bpf,+perfmon,+net_admin,+ipc_lock",
}

// descriptors lists what the server has open, but for the files that come and go as it watches the host.
func (s *installed) descriptors() (open []string) {
	entries, err := os.ReadDir(s.proc("fd"))
	must(s.t, err)
	for _, entry := range entries {
		target, err := os.Readlink(s.proc("fd/" + entry.Name()))
		if err == nil && !strings.HasPrefix(target, "/proc/") && !strings.HasPrefix(target, "/sys/") {
			kind, _, _ := strings.Cut(target, ":[")
			open = append(open, kind)
		}
	}
	slices.Sort(open)
	return open
}

// figure returns a number from the process's status file.
func (s *installed) figure(label string) (number int64) {
	_, rest, _ := strings.Cut(s.readProc("status"), "\n"+label+":")
	_, err := fmt.Sscan(rest, &number)
	must(s.t, err)
	return number
}

// programID returns that of the BPF program on the host's interface, or 0.
func (h *host) programID() (id uint32) {
	h.t.Helper()
	must(h.t, h.Do(func() error {
		eth, err := netlink.LinkByName(lab.Interface)
		if err != nil {
			return err
		}
		if xdp := eth.Attrs().Xdp; xdp != nil {
			id = xdp.ProgId
		}
		if tcx, err := link.QueryPrograms(link.QueryOptions{Target: eth.Attrs().Index, Attach: ebpf.AttachTCXIngress}); err == nil && len(tcx.Programs) > 0 {
			id = uint32(tcx.Programs[0].ID)
		}
		filters, err := netlink.FilterList(eth, netlink.HANDLE_MIN_INGRESS)
		for _, filter := range filters {
			id = uint32(filter.(*netlink.BpfFilter).Id)
		}
		return err
	}))
	return id
}

func (h *host) hasClsact() (found bool) {
	h.t.Helper()
	must(h.t, h.Do(func() error {
		qdiscs, err := netlink.QdiscList(nil)
		found = slices.ContainsFunc(qdiscs, func(qdisc netlink.Qdisc) bool { return qdisc.Type() == "clsact" })
		return err
	}))
	return found
}

// children returns the process IDs of a process's children, also of those that have ended and were not waited for.
func children(pid int) (found []string) {
	stats, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, path := range stats {
		stat, _ := os.ReadFile(path)
		fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
		if len(fields) > 1 && fields[1] == fmt.Sprint(pid) {
			found = append(found, filepath.Base(filepath.Dir(path)))
		}
	}
	return found
}

// processesFromItsPath returns those that run the server's binary, or one that it has replaced.
func (s *installed) processesFromItsPath() (found []string) {
	programs, _ := filepath.Glob("/proc/[0-9]*/exe")
	for _, program := range programs {
		if path, _ := os.Readlink(program); strings.HasPrefix(path, s.path) {
			found = append(found, filepath.Dir(program))
		}
	}
	return found
}
