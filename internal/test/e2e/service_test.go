package e2e

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"
)

func readUnit(t *testing.T, name string) string {
	unit, err := os.ReadFile(filepath.Join(moduleRoot, "packaging/systemd", name))
	must(t, err)
	return string(unit)
}

func TestSystemdAcceptsTheUnits(t *testing.T) {
	t.Parallel()
	dir := newCluster(t, clusterConfig{}).dir
	for _, name := range []string{"memx-server.service", "memx-attach@.service"} {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(strings.ReplaceAll(readUnit(t, name), "/usr/bin/memx", binary)), 0o644))
	}
	// It exits with 0 for a line that it ignores.
	if output := tool(t, "systemd-analyze", "verify", "--man=no", dir+"/memx-server.service", dir+"/memx-attach@swap-1.service"); strings.Contains(output, "memx") {
		t.Error(output)
	}
}

// serviceManager hears what a service tells systemd.
type serviceManager struct {
	t      *testing.T
	socket *net.UnixConn
}

func newServiceManager(t *testing.T) serviceManager {
	dir, err := os.MkdirTemp("", "n") //nolint:usetesting // a socket's path must be short
	must(t, err)
	socket, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: filepath.Join(dir, "n"), Net: "unixgram"})
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(socket.Close(), os.RemoveAll(dir))) })
	return serviceManager{t, socket}
}

func (m serviceManager) variable() string { return "NOTIFY_SOCKET=" + m.socket.LocalAddr().String() }

// await passes over other messages.
func (m serviceManager) await(start string) {
	m.t.Helper()
	must(m.t, m.socket.SetDeadline(time.Now().Add(patience)))
	for message := make([]byte, 1024); ; {
		n, err := m.socket.Read(message)
		if err != nil {
			m.t.Fatalf("the manager got no %q: %v", start, err)
		}
		if strings.HasPrefix(string(message[:n]), start) {
			return
		}
	}
}

// startUnit runs a unit's command with the unit's capabilities, and returns when it has said that it is ready.
func (h *host) startUnit(t *testing.T, name, instance, config string) *process {
	unit := readUnit(t, name)
	value := func(key string) []string {
		return strings.Fields(regexp.MustCompile("(?m)^" + key + "=(.*)").FindStringSubmatch(unit)[1])
	}
	manager := newServiceManager(t)
	bounds := "--bounding-set=-all"
	for _, capability := range value("CapabilityBoundingSet") {
		bounds += ",+" + strings.ToLower(strings.TrimPrefix(capability, "CAP_"))
	}
	cmd := command([]string{manager.variable(), "MEMX_STATE_DIR=" + h.stateDir, "MEMX_CONFIG=" + config, "MEMX_RUN_DIR=" + h.runDir},
		strings.Fields(strings.ReplaceAll(strings.Join(value("ExecStart")[1:], " "), "%i", instance))...)
	setpriv, err := exec.LookPath("setpriv")
	must(t, err)
	cmd.Path = setpriv
	cmd.Args = append([]string{"setpriv", "--no-new-privs", "--inh-caps=-all", bounds}, cmd.Args...)
	p := startProcess(t, h.Host, cmd)
	manager.await("READY=1")
	return p
}

func TestTheUnitsCommandsWorkWithTheirCapabilitiesAndOneFile(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{servers: 1})
	config, mount := filepath.Join(c.dir, "config.toml"), filepath.Join(c.dir, "mnt")
	must(t, os.WriteFile(config, fmt.Appendf(nil, "iface = 'eth0'\nkey = %q\n[server]\nname = 'unit'\n[attach.my-disk]\nsize = '32M'\nmount = %q\n", c.keyFile, mount), 0o600))
	server := c.addHost().startUnit(t, "memx-server.service", "", config)
	attach := c.client.startUnit(t, "memx-attach@.service", "my-disk", config)
	if _, err := os.Stat(filepath.Join(mount, "lost+found")); err != nil {
		t.Errorf("it was ready before the mount: %v", err)
	}
	if s := c.client.status().Servers[1]; s.Name != "unit" || s.Datapath != "tc" {
		t.Errorf("the server is %+v", s)
	}
	// The manager sends one signal, while the mount may still be busy.
	user, err := os.Open(mount)
	must(t, err)
	attach.signal(syscall.SIGTERM)
	attach.awaitLog("cannot detach")
	must(t, user.Close())
	attach.succeeds()
	server.stop()
}

func TestAServerThatCannotStopKeepsSystemdWaiting(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{})
	manager, h := newServiceManager(t), c.addHost()
	remount := h.mountSmallStateDir("1M")
	h.env = append(h.env, manager.variable())
	s := c.addServerOn(h, "--drain-timeout=1ms")
	manager.await("READY=1")
	c.detachedVolume("1+0", 2*mib)
	s.signal(syscall.SIGTERM)
	for _, start := range []string{"STOPPING=1", "EXTEND_TIMEOUT_USEC=30000000", "STATUS=cannot stop", "EXTEND_TIMEOUT_USEC=", "EXTEND_TIMEOUT_USEC="} {
		manager.await(start)
	}
	remount(0, "8M")
	s.succeeds()
	s.onlySavedVolume()
}
