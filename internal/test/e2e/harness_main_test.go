package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/memx/memx/internal/test/testenv"
)

const (
	binaryVariable = "E2E_MEMX_BINARY"
	busyVariable   = "E2E_BUSY"
	moduleRoot     = "../../.."

	// patience bounds waits that take a moment unless something is broken.
	patience = 30 * time.Second
)

var binary = os.Getenv(binaryVariable)

func TestMain(m *testing.M) {
	if binary != "" || os.Geteuid() != 0 {
		testenv.Main(m)
	}
	if err := buildAndRunIsolated(); err != nil {
		fmt.Fprintln(os.Stderr, "FAIL:", err)
		os.Exit(1)
	}
}

// buildAndRunIsolated runs the tests again in mount and network namespaces of
// their own, so that not even a crash leaves a mount or reaches the machine.
func buildAndRunIsolated() (err error) {
	dir, err := os.MkdirTemp("", "memx-e2e")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	if err := os.Chmod(dir, 0o755); err != nil { // one test runs the binary as nobody
		return err
	}
	signal.Notify(make(chan os.Signal, 1), os.Interrupt) // Ctrl-C ends the children first
	path := filepath.Join(dir, "memx")
	build := exec.Command("go", "build", "-race=false", "-buildvcs=false", "-o", path, moduleRoot+"/cmd/memx")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("build memx: %w\n%s", err, output)
	}

	runtime.LockOSThread() // for the parent-death signal
	tests := exec.Command("/proc/self/exe", os.Args[1:]...)
	tests.Args[0] = os.Args[0]
	tests.Env = append(os.Environ(), binaryVariable+"="+path, "TMPDIR="+dir)
	tests.Stdout, tests.Stderr = os.Stdout, os.Stderr
	tests.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS | syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	return tests.Run()
}

// touchSources tells go test's cache that the result depends on the binary's sources.
var touchSources = sync.OnceFunc(func() {
	_ = filepath.WalkDir(moduleRoot, func(path string, entry fs.DirEntry, _ error) error {
		if entry != nil && entry.Name() == ".git" && entry.IsDir() {
			return filepath.SkipDir
		}
		if strings.HasSuffix(path, ".go") || strings.HasSuffix(path, ".o") {
			_, _ = os.Stat(path)
		}
		return nil
	})
})

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// eventually fails the test with check's last complaint if it keeps complaining.
func eventually(t testing.TB, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(20 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %v", patience, err)
		}
	}
}

// tool runs a program that has to succeed, and returns its output.
func tool(t testing.TB, name string, args ...string) string {
	t.Helper()
	testenv.NeedTools(t, name)
	output, err := exec.Command(name, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%.4000s", name, args, err, output)
	}
	return string(output)
}
