//go:build long

package e2e

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestLongEveryWriterFillsEveryKindOfCluster(t *testing.T) {
	for _, config := range []thinConfig{
		{flags: []string{"--redundancy=1+1"}},
		{flags: []string{"--redundancy=1+1", "--write-buffer=0"}},
		{flags: []string{"--redundancy=2+1"}},
		{flags: []string{"--redundancy=2+1", "--write-buffer=0"}},
		{flags: []string{"--redundancy=2+1", "--parity-log"}},
		{flags: []string{"--redundancy=1+1"}, quota: "32M"},
		{flags: []string{"--redundancy=2+1", "--write-buffer=0"}, quota: "32M"},
		{flags: []string{"--redundancy=2+1"}, quota: "44M", size: "64G"},
	} {
		t.Run(strings.Join(append(config.flags, config.quota, config.size), ","), func(t *testing.T) {
			m := newThinMount(t, config)
			m.fillAndEmpty(oneFile(0), smallFiles, oneFile(unix.O_DIRECT), directories, smallFiles)
			m.fill(oneFile(0))
			m.disk.kill()
			m.attach()
			m.empty()
			m.finish()
		})
	}
}
