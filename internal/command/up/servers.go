package up

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/memx/memx/internal/host/lab"
)

const (
	startTimeout = 30 * time.Second
	stopTimeout  = 5 * time.Second

	maxHeldLogBytes = 64 << 10
)

type serverProcess struct {
	name    string
	cmd     *exec.Cmd
	log     heldLog
	ready   firstWrite
	exited  chan struct{}
	running atomic.Bool // from ready until told to stop
}

func (c *cluster) startServers(ctx context.Context) error {
	for i := range c.Servers {
		if err := c.startServer("s" + strconv.Itoa(i+1)); err != nil {
			return err
		}
	}
	timeout := time.After(startTimeout)
	for _, s := range c.servers {
		select {
		case <-s.ready.done:
			s.running.Store(true)
		case <-s.exited:
			return fmt.Errorf("server %s did not start (%v): %s", s.name, s.cmd.ProcessState, s.log.lastLine())
		case <-timeout:
			return fmt.Errorf("server %s is not ready after %v; try --datapath user", s.name, startTimeout)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (c *cluster) startServer(name string) error {
	host, err := c.segment.AddHost(lab.HostConfig{})
	if err != nil {
		return err
	}
	s := &serverProcess{name: name, ready: firstWrite{done: make(chan struct{})}, exited: make(chan struct{})}
	s.cmd = exec.Command("/proc/self/exe", "server", "--config", os.DevNull, "--name", name, "--iface", lab.Interface, "--key", "/proc/self/fd/3",
		"--capacity", strconv.FormatInt(c.layout.capacityBytes, 10), "--datapath", c.Datapath, "--drain-timeout", "0", "--state-dir", "",
		"--ethertype", fmt.Sprintf("%#04x", c.EtherType), "--log-level", c.serverLogLevel())
	s.cmd.Args[0] = os.Args[0]
	s.cmd.Dir = "/"
	s.cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "MEMX_") || strings.HasPrefix(v, "NOTIFY_SOCKET=") })
	s.cmd.ExtraFiles = []*os.File{c.keyFile}
	s.cmd.Stdout, s.cmd.Stderr = &s.ready, &s.log
	// Ctrl-C goes to the whole process group, and the servers must outlive the unmount.
	s.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := host.Start(s.cmd); err != nil {
		return fmt.Errorf("start server %s: %w", name, err)
	}
	c.servers = append(c.servers, s)
	go func() {
		defer close(s.exited)
		_ = s.cmd.Wait()
		if s.running.Load() {
			c.Logger.Warn("a server has exited", "server", name, "status", s.cmd.ProcessState.String())
		}
	}()
	return nil
}

// serverLogLevel spares the user the same greeting from every server.
func (c *cluster) serverLogLevel() string {
	if c.Logger.Enabled(context.Background(), slog.LevelDebug) {
		return "debug"
	}
	return "warn"
}

func (c *cluster) stopServers() {
	for _, s := range c.servers {
		s.running.Store(false)
		_ = s.cmd.Process.Signal(syscall.SIGTERM)
	}
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	for _, s := range c.servers {
		select {
		case <-s.exited:
		case <-ctx.Done():
			_ = s.cmd.Process.Kill()
			<-s.exited
		}
	}
}

// firstWrite notices the line that a server prints when it is ready.
type firstWrite struct {
	once sync.Once
	done chan struct{}
}

func (w *firstWrite) Write(p []byte) (int, error) {
	w.once.Do(func() { close(w.done) })
	return len(p), nil
}

// heldLog holds a server's log back until the cluster is up, so that a failure
// that all servers share is reported once.
type heldLog struct {
	mu   sync.Mutex
	held []byte
	out  io.Writer
}

func (l *heldLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.out != nil {
		_, _ = l.out.Write(p) // an error here would break the server's pipe
	} else if len(l.held) < maxHeldLogBytes {
		l.held = append(l.held, p...)
	}
	return len(p), nil
}

func (l *heldLog) forwardTo(out io.Writer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, _ = out.Write(l.held)
	l.held, l.out = nil, out
}

func (l *heldLog) lastLine() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	text := bytes.TrimSpace(l.held)
	return strings.TrimPrefix(string(text[bytes.LastIndexByte(text, '\n')+1:]), "memx: ")
}
