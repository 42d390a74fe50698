package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/memx/memx/internal/host/lab"
)

// output collects a stream while its process runs.
type output struct {
	mu   sync.Mutex
	text strings.Builder
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// process is a running or finished memx command, in a process group of its own.
type process struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr output
	began          time.Time
	exited         chan struct{}
	took           time.Duration // set before exited closes
}

func command(env []string, args ...string) *exec.Cmd {
	cmd := exec.Command(binary, args...)
	cmd.Dir = "/"
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "MEMX_") }), "MEMX_CONFIG="+os.DevNull)
	cmd.Env = append(cmd.Env, env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.WaitDelay = time.Second
	return cmd
}

// startProcess kills the process when the test ends, and shows its log if the test failed.
func startProcess(t testing.TB, host *lab.Host, cmd *exec.Cmd) *process {
	t.Helper()
	p := &process{t: t, cmd: cmd, began: time.Now(), exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &p.stdout, &p.stderr
	must(t, host.Start(cmd))
	go func() {
		_ = cmd.Wait()
		p.took = time.Since(p.began)
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.kill()
		if t.Failed() && p.stderr.String() != "" {
			t.Logf("%v:\n%s", p, abridged(p.stderr.String()))
		}
	})
	return p
}

// abridged keeps the start and the end of a long log.
func abridged(log string) string {
	const keptBytes = 5000
	if len(log) <= 2*keptBytes {
		return log
	}
	return log[:keptBytes] + "\n...\n" + log[len(log)-keptBytes:]
}

func (p *process) String() string {
	return fmt.Sprintf("%s %.400s", filepath.Base(p.cmd.Args[0]), strings.Join(p.cmd.Args[1:], " "))
}

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

func (p *process) signal(signal syscall.Signal) {
	p.t.Helper()
	must(p.t, p.cmd.Process.Signal(signal))
}

// pressCtrlC signals the whole process group, as a terminal does.
func (p *process) pressCtrlC() {
	p.t.Helper()
	must(p.t, syscall.Kill(-p.cmd.Process.Pid, syscall.SIGINT))
}

// pause is SIGSTOP, and returns once it has taken effect.
func (p *process) pause() {
	p.t.Helper()
	p.signal(syscall.SIGSTOP)
	eventually(p.t, func() error {
		if state := processState(p.cmd.Process.Pid); state != "T" {
			return fmt.Errorf("%v is in state %q", p, state)
		}
		return nil
	})
}

func (p *process) resume() { p.signal(syscall.SIGCONT) }

// processState returns the letter that ps shows, or "" if there is no such process.
func processState(pid int) string {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	_, rest, _ := strings.Cut(string(stat), ") ")
	state, _, _ := strings.Cut(rest, " ")
	return state
}

// kill is kill -9, and returns once the process is gone.
func (p *process) kill() {
	p.t.Helper()
	_ = p.cmd.Process.Kill() // fails if it has exited
	p.wait()
}

// stop is SIGTERM, which has to succeed.
func (p *process) stop() {
	p.t.Helper()
	p.signal(syscall.SIGTERM)
	p.succeeds()
}

func (p *process) wait() (exitCode int) {
	p.t.Helper()
	return p.waitUpTo(patience)
}

func (p *process) waitUpTo(limit time.Duration) (exitCode int) {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(limit):
		p.t.Fatalf("%v is still running after %v", p, limit)
	}
	return p.cmd.ProcessState.ExitCode()
}

// succeeds waits for the process and returns its stdout.
func (p *process) succeeds() string {
	p.t.Helper()
	if code := p.wait(); code != 0 {
		p.t.Fatalf("%v exited with %d", p, code)
	}
	return p.stdout.String()
}

// refuses expects a failure within 5 s, told in one line that has all the words.
func (p *process) refuses(words ...string) {
	p.t.Helper()
	code, message := p.wait(), p.stderr.String()
	if code <= 0 || p.stdout.String() != "" || !strings.HasPrefix(message, "memx: ") || strings.Count(message, "\n") != 1 {
		p.t.Errorf("%v: want one error line; got exit code %d, stdout %q and stderr %q", p, code, &p.stdout, message)
	}
	for _, word := range words {
		if !strings.Contains(message, word) {
			p.t.Errorf("%v: %q lacks %q", p, message, word)
		}
	}
	if p.took > 5*time.Second {
		p.t.Errorf("%v took %v to refuse", p, p.took)
	}
}

func (p *process) awaitOutput(stream *output, text string) {
	p.t.Helper()
	eventually(p.t, func() error {
		running := p.running()
		if strings.Contains(stream.String(), text) {
			return nil
		}
		if !running {
			p.t.Fatalf("%v ended (%v) without printing %q", p, p.cmd.ProcessState, text)
		}
		return fmt.Errorf("%v has not printed %q", p, text)
	})
}

func (p *process) awaitLog(text string) {
	p.t.Helper()
	p.awaitOutput(&p.stderr, text)
}

// firstLine waits for the line by which server, attach and up say that they are ready.
func (p *process) firstLine() string {
	p.t.Helper()
	p.awaitOutput(&p.stdout, "\n")
	line, _, _ := strings.Cut(p.stdout.String(), "\n")
	return line
}
