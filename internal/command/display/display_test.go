package display

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/memx/memx/client"
)

func TestOneLine(t *testing.T) {
	got := OneLine(errors.Join(errors.New("caf\u00e9 \"x\"\x1b[2J"), errors.New("\u202eb\r\tc")))
	if want := "caf\u00e9" + ` "x"\x1b[2J; \u202eb\r\tc`; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestShellWordSurvivesAShell(t *testing.T) {
	for _, word := range []string{"/usr/bin/memx", "", "a b", "it's", "a$HOME;b", `a"\*b`} {
		if got, err := exec.Command("sh", "-c", "printf %s "+ShellWord(word)).Output(); string(got) != word || err != nil {
			t.Errorf("%q came back as %q, %v", word, got, err)
		}
	}
}

func TestStatusTable(t *testing.T) {
	var got strings.Builder
	err := StatusTable(&got, client.Report{
		Servers: []client.ServerStatus{{
			Name: "s\x1b1", MAC: "02:00:00:00:00:01", Datapath: "xdp", State: "serving", CapacityBytes: 1 << 30, UsedBytes: 3 << 19, LogicalBytes: 3 << 20,
			ReadsKernel: 999, ReadsUser: 1, WritesUser: 7, DroppedMalformed: 1, DroppedUnauthenticated: 2,
		}},
		Volumes: []client.VolumeStatus{{
			Name: "v", SizeBytes: 1 << 40, Redundancy: "4+1", State: "rebuilding",
			Groups: 8, GroupsDegraded: 3, RebuildDone: 1, RebuildTotal: 4, PurgeInSeconds: 90, GroupsOverflowed: 2, StoredBytes: 3 << 20,
		}},
		SavedBytes: 3 << 19, CapacityBytes: 1 << 30, FreeBytes: 1000 << 20,
		MissingServers: []client.MissingServer{{MAC: "02:00:00:00:00:02", Volumes: 2}, {Name: "s\x1b3", MAC: "02:00:00:00:00:03", SilentSeconds: 61.5}},
	})
	want := `SERVER  MAC                ZONE  DATAPATH  STATE    CAPACITY  USED    LOGICAL  READS  IN KERNEL  WRITES  DROPPED
s\x1b1  02:00:00:00:00:01  -     xdp       serving  1GiB      1.5MiB  3MiB     1000   99%        7       3

Server 02:00:00:00:00:02 is missing; 2 volumes need it.
Server s\x1b3 (02:00:00:00:00:03) is missing, last heard 1m1s ago; no volume needs it.
The servers have 1GiB, of which 1000MiB is free.
Deduplication saves 1.5MiB of 3MiB (50%).

VOLUME  SIZE  REDUNDANCY  STATE       WRITER  STORED  NOTES
v       1TiB  4+1         rebuilding  -       3MiB    3 of 8 groups degraded, 2 of 8 groups in the overflow file, 25% rebuilt, purged in 1m30s
`
	if got.String() != want || err != nil {
		t.Errorf("got %v and:\n%s", err, &got)
	}
}

func TestStatusJSONHasNoNulls(t *testing.T) {
	const want = `{"servers":[],"volumes":[],"saved_bytes":0,"capacity_bytes":0,"free_bytes":0,"missing_servers":[]}`
	var got strings.Builder
	if err := StatusJSON(&got, client.Report{}); err != nil || strings.Join(strings.Fields(got.String()), "") != want {
		t.Errorf("got %q, %v", &got, err)
	}
}

func TestProgress(t *testing.T) {
	for terminal, want := range map[bool]string{
		false: "job 25% (1 of 4)\n",
		true:  "\r\x1b[Kjob [######                  ] 25% (1 of 4)\r\x1b[K",
	} {
		var got strings.Builder
		progress := Progress{out: &got, terminal: terminal, label: "job"}
		progress.Update(0, 0)
		progress.Update(1, 4)
		progress.Finish()
		if got.String() != want {
			t.Errorf("terminal %t: got %q", terminal, &got)
		}
	}
}

func TestUnhealthyNamesAFewVolumesAndTheRemedy(t *testing.T) {
	report := client.Report{Volumes: []client.VolumeStatus{{Name: "whole", State: "healthy"}}}
	if err := Unhealthy(report); err != nil {
		t.Error(err)
	}
	report.Volumes = append(report.Volumes, client.VolumeStatus{Name: "a", State: "degraded", RepairBlocked: "no-quorum"})
	for range 4 {
		report.Volumes = append(report.Volumes, client.VolumeStatus{Name: "b", State: "rebuilding"})
	}
	got := fmt.Sprint(Unhealthy(report))
	for _, want := range []string{`"a" is degraded (`, "--force", `"b" is rebuilding`, "2 more"} {
		if !strings.Contains(got, want) || strings.Contains(got, "whole") {
			t.Errorf("%q should have %q, and no healthy volume", got, want)
		}
	}
}
