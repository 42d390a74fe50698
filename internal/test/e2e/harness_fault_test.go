package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

const (
	pageBytes = 4 * kib

	// A victim's first loadBytes are fio's. The witnessBytes after them hold known data.
	loadBytes    = 24 * mib
	witnessBytes = 24 * mib

	// pastTheLease is longer than a lease, and than the silence after which a server is dead.
	pastTheLease = 5 * time.Second

	rebuiltLog = "rebuilt"
	deadLog    = "given up for dead"
)

// victim is a cluster with volume "v", which has been filled and flushed.
type victim struct {
	*cluster
	*disk
	witness []byte
	loads   int
}

func (c *cluster) newVictim(redundancy string, flags ...string) *victim {
	c.t.Helper()
	v := &victim{cluster: c, witness: randomBytes(1, witnessBytes)}
	v.disk = c.client.attach("v", append([]string{"--size", "64M", "--redundancy", redundancy}, flags...)...)
	v.write(randomBytes(2, loadBytes), 0)
	v.write(v.witness, loadBytes)
	return v
}

func (v *victim) expectWitness() {
	v.disk.t.Helper()
	v.expect(v.witness, loadBytes)
}

// loadFlags makes fio work in bursts, so that it lasts for seconds on any
// machine. Each load has blocks of its own, so that an earlier one's do not verify.
func (v *victim) loadFlags() []string {
	v.loads++
	return append(generationFlags(v.loads), "--thinktime=120ms", "--thinktime_blocks=256")
}

// underLoad causes a fault in the midst of fio's writes. The result waits for
// fio, and then verifies its blocks again and the witness.
func (v *victim) underLoad(fault func()) (verify func()) {
	v.disk.t.Helper()
	flags, before := v.loadFlags(), v.writeCounters().doneBytes
	wait := v.startFio(loadBytes, flags...)
	again := append(generationFlags(v.loads), "--verify_only", "--verify_backlog=0")
	v.strike(before, fault)
	return func() {
		v.disk.t.Helper()
		wait()
		v.startFio(loadBytes, again...)()
		v.expectWitness()
	}
}

// underDoomedLoad is underLoad for a fault that fio cannot outlive. It has to
// end on an I/O error, and not on wrong bytes.
func (v *victim) underDoomedLoad(fault func()) {
	v.disk.t.Helper()
	before := v.writeCounters().doneBytes
	wait := v.launchFio(loadBytes, v.loadFlags()...)
	v.strike(before, fault)
	_, stderr, err := wait()
	if err == nil || !bytes.Contains(stderr, []byte("Input/output error")) || bytes.Contains(stderr, []byte("verify")) {
		v.disk.t.Fatalf("want fio to fail with EIO, got %v\n%.4000s", err, stderr)
	}
}

// stopOrGiveUpKeptPages is stop after more than M deaths. They are never noticed at quite the same time,
// so a write may have passed over the first server. The detach is then refused until a further signal.
func (v *victim) stopOrGiveUpKeptPages() (forced bool) {
	v.disk.t.Helper()
	v.signal(syscall.SIGTERM)
	refused := func() bool { return strings.Contains(v.stderr.String(), "may be left only in this process") }
	eventually(v.disk.t, func() error {
		if v.running() && !refused() {
			return errors.New("the detach has neither ended nor been refused")
		}
		return nil
	})
	if refused() {
		v.signal(syscall.SIGTERM)
		v.wait()
	} else {
		v.succeeds()
	}
	v.expectGone()
	return refused()
}

// strike causes the fault while writes are in flight, and checks that more were to come.
func (v *victim) strike(startBytes int64, fault func()) {
	t := v.disk.t
	t.Helper()
	eventually(t, func() error {
		if done := v.writeCounters().doneBytes - startBytes; done < loadBytes/8 {
			return fmt.Errorf("fio has written only %d bytes", done)
		}
		return nil
	})
	v.awaitWriteInFlight()
	fault()
	if done := v.writeCounters().doneBytes - startBytes; done >= loadBytes {
		t.Fatalf("fio had written all its %d bytes before the fault", done)
	}
}

// awaitWriteInFlight looks often, because a burst lasts for milliseconds.
func (d *disk) awaitWriteInFlight() {
	d.t.Helper()
	for deadline := time.Now().Add(patience); d.writeCounters().inFlight == 0; time.Sleep(200 * time.Microsecond) {
		if time.Now().After(deadline) {
			d.t.Fatalf("nothing writes to %s", d.path)
		}
	}
}

type writeCounters struct{ doneBytes, inFlight int64 }

// writeCounters asks the kernel's block layer.
func (d *disk) writeCounters() writeCounters {
	d.t.Helper()
	field := func(file string, index int) int64 {
		text, err := os.ReadFile(filepath.Join("/sys/block", filepath.Base(d.path), file))
		must(d.t, err)
		value, err := strconv.ParseInt(strings.Fields(string(text))[index], 10, 64)
		must(d.t, err)
		return value
	}
	return writeCounters{doneBytes: 512 * field("stat", 6), inFlight: field("inflight", 1)}
}

// killing returns the fault of kill -9 to some servers at the same moment.
func killing(servers ...*server) func() {
	return func() {
		for _, s := range servers {
			s.signal(syscall.SIGKILL)
		}
		for _, s := range servers {
			s.wait()
		}
	}
}

// reloadAll sends SIGUSR2 to servers at the same moment, and waits until each has reloaded once more.
func reloadAll(servers ...*server) {
	const reloadedLog = "msg=reloaded"
	before := make([]int, len(servers))
	for i, s := range servers {
		s.firstLine()
		before[i] = strings.Count(s.stderr.String(), reloadedLog)
	}
	for _, s := range servers {
		s.signal(syscall.SIGUSR2)
	}
	for i, s := range servers {
		eventually(s.t, func() error {
			if strings.Count(s.stderr.String(), reloadedLog) == before[i] {
				return fmt.Errorf("%v has not reloaded", s.process)
			}
			return nil
		})
	}
}

func (h *host) unplug() { must(h.t, h.SetLinkUp(false)) }
func (h *host) plugIn() { must(h.t, h.SetLinkUp(true)) }

// awaitState waits for the state of the cluster's only volume.
func (h *host) awaitState(want string) {
	h.t.Helper()
	eventually(h.t, func() error {
		if volumes := h.status().Volumes; len(volumes) != 1 || volumes[0].State != want {
			return fmt.Errorf("want one %s volume, got %+v", want, volumes)
		}
		return nil
	})
}

func (h *host) expectState(want string) {
	h.t.Helper()
	if got := h.expectVolumes(1)[0]; got.State != want {
		h.t.Fatalf("want a %s volume, got %+v", want, got)
	}
}

// logicalBytes returns what a server holds, as the host sees it, or -1 if it does not answer.
func (h *host) logicalBytes(s *server) int64 {
	h.t.Helper()
	servers := h.status().Servers
	i := slices.IndexFunc(servers, func(r serverReport) bool { return r.MAC == s.host.MAC().String() })
	if i < 0 {
		return -1
	}
	return servers[i].LogicalBytes
}

// expectCleanScrub wants the victim's pages checked, and nothing found.
func (v *victim) expectCleanScrub() {
	v.disk.t.Helper()
	var checked, repaired, lost, degraded int
	summary := v.host.run("volume", "scrub", "v").succeeds()
	_, err := fmt.Sscanf(summary, "v: %d pages checked, %d repaired, %d lost; %d of", &checked, &repaired, &lost, &degraded)
	if err != nil || checked < (loadBytes+witnessBytes)/pageBytes || repaired+lost+degraded != 0 {
		v.disk.t.Errorf("scrub said %q", summary)
	}
}

// sampleWitness reads pages from every column and group of the witness, all at
// once since each may wait for the timeout. A page must be right, or give EIO.
func (v *victim) sampleWitness() (right, failed int) {
	v.disk.t.Helper()
	const samples = 24
	var readers sync.WaitGroup
	var outcomes [samples]error
	for i := range samples {
		readers.Go(func() {
			offset := i * (witnessBytes/samples + pageBytes)
			page, err := v.read(pageBytes, int64(loadBytes+offset))
			if err == nil && !bytes.Equal(page, v.witness[offset:][:pageBytes]) {
				err = fmt.Errorf("the page at %d reads as other bytes, starting %x", loadBytes+offset, page[:16])
			}
			outcomes[i] = err
		})
	}
	readers.Wait()
	for _, err := range outcomes {
		if errors.Is(err, syscall.EIO) {
			failed++
			continue
		}
		must(v.disk.t, err)
		right++
	}
	return right, failed
}

// expectNothingToRepair scrubs a volume that is attached on the host.
func (h *host) expectNothingToRepair(volume string) {
	h.t.Helper()
	var checked, repaired, lost, degraded int
	summary := h.run("volume", "scrub", volume).succeeds()
	_, err := fmt.Sscanf(summary, volume+": %d pages checked, %d repaired, %d lost; %d of", &checked, &repaired, &lost, &degraded)
	if err != nil || checked == 0 || repaired+lost+degraded != 0 {
		h.t.Errorf("scrub said %q", summary)
	}
}

// awaitVolumeState waits for the state of one volume among several.
func (h *host) awaitVolumeState(name, want string) {
	h.t.Helper()
	eventually(h.t, func() error {
		volumes := h.status().Volumes
		for _, volume := range volumes {
			if volume.Name == name && volume.State == want {
				return nil
			}
		}
		return fmt.Errorf("want %s to be %s, got %+v", name, want, volumes)
	})
}
