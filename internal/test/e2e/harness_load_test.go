package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/memx/memx/internal/test/testenv"
)

// A steady load's volume starts with fio's part. The rest is the journal's, of which
// only the first part is written beforehand, so that new groups are made under load.
const (
	steadyFioBytes     = 8 * mib
	steadyFilledBytes  = 8 * mib
	steadyJournalBytes = 24 * mib
	steadyVolumeSize   = "--size=32M"
)

// steadyJobs last for three minutes or more.
const steadyJobs = 400

// steadyLoad is verifying fio that runs until it is told to finish, so that faults of any length fall within it.
//
// fio overwrites its blocks again and again, which would hide a write that is lost later on.
// So a second writer keeps a journal: it flushes single pages and remembers every byte.
type steadyLoad struct {
	disk *disk
	fio  *process

	journal     []byte // what that part of the volume has to hold
	stopJournal func()
	journalDone chan struct{}
	journalErr  error // set before journalDone closes
}

// startSteadyLoad needs a new volume of steadyVolumeSize, and returns once fio is writing.
func (d *disk) startSteadyLoad() *steadyLoad {
	d.t.Helper()
	testenv.NeedTools(d.t, "fio")
	stop := make(chan struct{})
	l := &steadyLoad{
		disk: d, journal: aligned(steadyJournalBytes),
		stopJournal: sync.OnceFunc(func() { close(stop) }), journalDone: make(chan struct{}),
	}
	copy(l.journal, randomBytes(7, steadyFilledBytes))
	d.write(l.journal[:steadyFilledBytes], steadyFioBytes)

	// The jobs run in turn. Each writes all of fio's part anew, and then reads it.
	flags := d.fioFlags(steadyFioBytes, "--verify_backlog=0", "--thinktime=20ms", "--thinktime_blocks=16", "--stonewall")
	flags[0] = "--name=global"
	for job := range steadyJobs {
		flags = append(flags, fmt.Sprint("--name=job", job))
		flags = append(flags, generationFlags(job+1)...)
	}
	l.fio = startProcess(d.t, d.host.Host, exec.Command("fio", flags...))
	go func() {
		defer close(l.journalDone)
		l.journalErr = d.use(func(file *os.File) error { return l.writeJournal(file, stop) })
	}()
	d.t.Cleanup(func() {
		// After a failure both writers may be waiting for servers that are gone.
		if l.fio.running() {
			d.kill()
		}
		l.stopJournal()
		<-l.journalDone
	})
	l.awaitProgress()
	return l
}

func (l *steadyLoad) writeJournal(file *os.File, stop <-chan struct{}) error {
	source := rand.NewChaCha8([32]byte{8})
	pick := rand.New(source)
	for reach := steadyFilledBytes / pageBytes; ; reach = min(reach+4, steadyJournalBytes/pageBytes) {
		offset := pick.IntN(reach) * pageBytes
		page := l.journal[offset:][:pageBytes]
		_, _ = source.Read(page) // it cannot fail
		if err := writeAndSync(file, page, int64(steadyFioBytes+offset)); err != nil {
			return fmt.Errorf("the journal's write at %d: %w", steadyFioBytes+offset, err)
		}
		select {
		case <-stop:
			return nil
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// expectRunning fails the test if either writer has ended.
func (l *steadyLoad) expectRunning() {
	l.disk.t.Helper()
	if !l.fio.running() {
		l.disk.t.Fatalf("fio has ended (%v):\n%.4000s", l.fio.cmd.ProcessState, &l.fio.stderr)
	}
	select {
	case <-l.journalDone:
		l.disk.t.Fatal(l.journalErr)
	default:
	}
}

// awaitProgress waits until fio has been through its part once more.
func (l *steadyLoad) awaitProgress() {
	l.disk.t.Helper()
	for range steadyFioBytes / mib {
		before := l.disk.writeCounters().doneBytes
		eventually(l.disk.t, func() error {
			l.expectRunning()
			if done := l.disk.writeCounters().doneBytes - before; done < mib {
				return fmt.Errorf("only %d more bytes were written to %s", done, l.disk.path)
			}
			return nil
		})
	}
}

// finish lets fio verify what it wrote during the faults, ends the load and checks the journal.
func (l *steadyLoad) finish() {
	t := l.disk.t
	t.Helper()
	l.awaitProgress()
	l.awaitProgress()
	l.stopJournal()
	l.fio.signal(syscall.SIGINT)
	l.fio.wait()
	<-l.journalDone
	must(t, l.journalErr)

	var result struct {
		Jobs []struct {
			Error int
			Read  struct {
				Bytes int64 `json:"io_bytes"`
			}
		}
	}
	_, report, _ := strings.Cut(l.fio.stdout.String(), "{") // a line about the signal comes first
	must(t, json.Unmarshal([]byte("{"+report), &result))
	var verifiedBytes int64
	for _, job := range result.Jobs {
		verifiedBytes += job.Read.Bytes
		if job.Error != 0 {
			t.Fatalf("fio failed with error %d:\n%.4000s", job.Error, &l.fio.stderr)
		}
	}
	if verifiedBytes < steadyFioBytes/2 || strings.Contains(l.fio.stderr.String(), "verify") {
		t.Fatalf("fio verified %d bytes:\n%.4000s", verifiedBytes, &l.fio.stderr)
	}
	l.expectJournal(l.disk)
}

// expectJournal checks the finished load's journal through any attach of the volume.
func (l *steadyLoad) expectJournal(d *disk) {
	d.t.Helper()
	for offset := 0; offset < steadyJournalBytes; offset += mib {
		got, err := d.read(mib, int64(steadyFioBytes+offset))
		must(d.t, err)
		for at := 0; at < mib; at += pageBytes {
			if !bytes.Equal(got[at:][:pageBytes], l.journal[offset+at:][:pageBytes]) {
				d.t.Fatalf("the page at %d is not what was last flushed; it starts with %x", steadyFioBytes+offset+at, got[at:][:16])
			}
		}
	}
}
