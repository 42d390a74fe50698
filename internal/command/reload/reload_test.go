package reload

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"log/slog"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/memx/memx/internal/host/inherit"
	"github.com/memx/memx/internal/host/reexec"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/server/handover"
	"github.com/memx/memx/internal/server/serve"
	"github.com/memx/memx/internal/server/statedir"
	"github.com/memx/memx/internal/server/table"
	"github.com/memx/memx/internal/test/testenv"
)

func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == CheckCommand {
		time.Sleep(time.Minute) // a binary that never answers
		return
	}
	testenv.Main(m)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// sampleParcel has a value in each field that the first format has.
func sampleParcel() *parcel {
	return &parcel{
		Settings: Settings{
			Interface: "eth0", EtherType: 0x88b5, Key: wire.Key{1}, Name: "s1", Datapath: "auto", StateDir: "/state", SpillDir: "/spill",
			Zone: "rack", CapacityBytes: 2, ReserveBytes: 3, QuotaBytes: 4, ClientTTL: 5, DrainTimeout: 6, Metrics: ":7", LogLevel: slog.LevelWarn,
		},
		Answer: []byte{8}, Path: "/usr/bin/memx", ProcessName: "memx", Metrics: 9, Again: true,
		Descriptors: inherit.Descriptors{Numbers: []int{10}}, Helpers: reexec.Helpers{Pipe: 11, PIDs: []int{12}},
		Server: handover.State{
			Origin: 13, PausedAt: 14, Claim: 15, Engine: []byte{16},
			Directories: []statedir.HandedDirectory{{Path: "/state/s1", Descriptor: 17, Files: []string{"file"}}},
			Link: wire.Handover{
				Name: "eth0", Index: 18, Addr: wire.MAC{19}, MTU: 1500, EtherType: 0x88b5, Socket: 20, Door: 21, NextSlot: 22,
				Ring:  wire.RingShape{Blocks: 23, BlockBytes: 24, SlotBytes: 25},
				Peers: []wire.HandedPeer{{Socket: 26, Filter: wire.Filter{Port: 27, Announcements: true}}},
			},
			Kernel: table.Handover{
				Layout: 1, Datapath: message.DatapathTC, Slabs: []uint32{28}, Index: 29, Shared: 30, Pages: 31,
				BPF: table.BPFHandover{
					Arrays: []int{32}, Settings: 33, Counters: 34, Columns: 35, Link: 36, Clsact: true,
					Unpublished: []uint32{37}, Withdrawn: []uint32{38}, LastIndex: 39, FreeIndexes: []uint32{40},
				},
			},
		},
	}
}

func TestTheFirstFormatIsRead(t *testing.T) {
	const path = "../../../testdata/formats/handover.v1"
	if os.Getenv("WRITE_HANDOVER_SAMPLE") != "" { // only until a release has this format
		sample, err := encode(sampleParcel())
		must(t, errors.Join(err, os.WriteFile(path, sample, 0o644)))
	}
	sample, err := os.ReadFile(path)
	must(t, err)
	got, err := decode[parcel](sample)
	must(t, err)
	if !reflect.DeepEqual(got, sampleParcel()) {
		t.Errorf("got %+v", got)
	}
}

// question is what an idle server on the user path asks.
func question(t testing.TB, change func(*parcel)) []byte {
	engine := serve.New(serve.Config{
		Network: wire.NewSegment(1500).NewHost(), Send: func([][]byte) {}, Keys: wire.NewKeyring(wire.Key{1}),
		Kernel: table.NewUser(), CapacityBytes: 4 << 20, Logger: slog.New(slog.DiscardHandler),
	})
	defer engine.Close()
	p := sampleParcel()
	p.Server.Kernel = table.Handover{Layout: table.LayoutVersion, Datapath: message.DatapathUser}
	var err error
	p.Server.Engine, err = engine.HandOver()
	must(t, err)
	change(p)
	encoded, err := encode(p)
	must(t, err)
	return encoded
}

func TestAnswerTakesUpSettingsAndKeepsTheName(t *testing.T) {
	settings := sampleParcel().Settings
	settings.Name, settings.Datapath, settings.QuotaBytes = "", "user", 99
	var out bytes.Buffer
	must(t, Answer(settings, bytes.NewReader(question(t, func(*parcel) {})), &out))
	got, err := decode[answer](out.Bytes())
	must(t, err)
	settings.Name = "s1"
	if got.Settings != settings {
		t.Errorf("got %+v", got.Settings)
	}
}

func TestAnswerRefuses(t *testing.T) {
	good := question(t, func(*parcel) {})
	later := bytes.Clone(good)
	binary.LittleEndian.PutUint32(later[len(magic):], formatVersion+1)
	for want, asked := range map[string][]byte{
		"not a memx server's":  good[1:],
		"handover has version": later,
		"handover cannot be":   good[:len(good)-1],
		"state cannot be read": question(t, func(p *parcel) { p.Server.Engine = nil }),
		"layout":               question(t, func(p *parcel) { p.Server.Kernel.Layout++ }),
		"--iface":              question(t, func(p *parcel) { p.Settings.Interface = "eth1" }),
		"--datapath":           question(t, func(p *parcel) { p.Server.Kernel.Datapath = message.DatapathXDP }),
		"--state-dir":          question(t, func(p *parcel) { p.Settings.StateDir = "" }),
		"--spill-dir":          question(t, func(p *parcel) { p.Settings.SpillDir = "" }),
	} {
		settings := sampleParcel().Settings
		settings.Datapath = "user"
		var out bytes.Buffer
		if err := Answer(settings, bytes.NewReader(asked), &out); err == nil || !strings.Contains(err.Error(), want) || out.Len() > 0 {
			t.Errorf("want an error with %q and no answer, got %v and %d bytes", want, err, out.Len())
		}
	}
}

func TestAskEndsABinaryThatNeverAnswers(t *testing.T) {
	program, err := reexec.Open("/proc/self/exe")
	must(t, err)
	defer program.File.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := ask(ctx, program, make([]byte, 1<<20)); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func FuzzAnswer(f *testing.F) {
	f.Add(question(f, func(*parcel) {}))
	f.Fuzz(func(t *testing.T, asked []byte) {
		settings := sampleParcel().Settings
		settings.Datapath = "user" // so that no BPF program is loaded
		if Answer(settings, bytes.NewReader(asked), io.Discard) == nil && !bytes.HasPrefix(asked, []byte(magic)) {
			t.Error("it agreed to something else than a parcel")
		}
	})
}
