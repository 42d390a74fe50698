//go:build long

package e2e

import (
	"bytes"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// The tests in the compat_ files check two promises against an old release: what worked
// with it keeps working, also beside it in one cluster; and what it stored opens whole.

var buildOldRelease = sync.OnceValues(func() (string, error) {
	var stderr bytes.Buffer
	script := exec.Command(moduleRoot + "/scripts/old-release.sh")
	script.Stderr = &stderr
	dir, err := script.Output()
	if err != nil {
		return "", fmt.Errorf("build the old release: %w\n%s", err, &stderr)
	}
	return strings.TrimSpace(string(dir)), nil
})

// oldSources returns the root of the old release's module.
func oldSources(t testing.TB) string {
	t.Helper()
	dir, err := buildOldRelease()
	must(t, err)
	return dir
}

func oldBinary(t testing.TB) string {
	t.Helper()
	return filepath.Join(oldSources(t), "memx")
}

// addHostWith adds a host that has the given binary installed.
func (c *cluster) addHostWith(program string) *host {
	c.t.Helper()
	h := c.addHost()
	h.program = program
	return h
}

// eachDirection runs a test from the old release to this one, and the other way round.
func eachDirection(t *testing.T, test func(t *testing.T, from, to string)) {
	t.Run("old-new", func(t *testing.T) { test(t, oldBinary(t), binary) })
	t.Run("new-old", func(t *testing.T) { test(t, binary, oldBinary(t)) })
}

// expectAllKept fails the test for each old name that is not among the new ones.
func expectAllKept(t testing.TB, what string, old, current map[string]bool, atLeast int) {
	t.Helper()
	if len(old) < atLeast {
		t.Fatalf("found only %d of the old release's %s: %v", len(old), what, old)
	}
	for name := range old {
		if !current[name] {
			t.Errorf("gone from the %s, or changed: %s", what, name)
		}
	}
}
