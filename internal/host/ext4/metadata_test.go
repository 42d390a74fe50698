package ext4

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/memx/memx/internal/test/testenv"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newImage(t testing.TB, size Size) *os.File {
	testenv.NeedTools(t, "mkfs.ext4", "debugfs")
	image, err := os.Create(filepath.Join(t.TempDir(), "image"))
	must(t, err)
	t.Cleanup(func() { must(t, image.Close()) })
	must(t, image.Truncate(size.DeviceBytes))
	must(t, FormatThin(t.Context(), image.Name(), size))
	return image
}

func debugfs(t testing.TB, image *os.File, commands ...string) string {
	t.Helper()
	cmd := exec.Command("debugfs", "-w", "-f", "-", image.Name())
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	output, err := cmd.Output()
	must(t, err)
	return string(output)
}

func has(m *Metadata, block int64) bool { return m.Overlaps(block*BlockBytes, BlockBytes) }

func TestTheJournalIsFoundAndSizedByTheRoom(t *testing.T) {
	for size, wantMiB := range map[Size]int64{
		{1 << 30, 64 << 20}:    4,
		{1 << 30, 0}:           4,
		{16 << 20, 4 << 20}:    4,
		{1 << 40, 2 << 30}:     16,
		{256 << 30, 255 << 30}: 1024, // its extents need a tree
	} {
		image := newImage(t, size)
		m, err := ReadMetadata(image)
		must(t, err)
		if m.JournalBytes() != wantMiB<<20 {
			t.Errorf("%+v: a journal of %d bytes, want %d MiB", size, m.JournalBytes(), wantMiB)
		}
		for _, position := range []int64{0, wantMiB<<20/BlockBytes - 1} {
			words := strings.Fields(debugfs(t, image, fmt.Sprint("bmap <8> ", position)))
			want, err := strconv.ParseInt(words[len(words)-1], 10, 64)
			must(t, err)
			if m.locate(position) != want || !has(m, want) {
				t.Errorf("%+v: block %d of the journal is %d, not %d", size, position, want, m.locate(position))
			}
		}
		if last := size.DeviceBytes/BlockBytes - 1; has(m, last) || !has(m, 0) {
			t.Errorf("%+v: the superblock and the last block are mistaken", size)
		}
	}
}

// debugfs writes the transactions, with and without checksums.
func TestJournaledBlocksAreMetadata(t *testing.T) {
	for _, open := range []string{"journal_open", "journal_open -c -v 2", "journal_open -c -v 3"} {
		image := newImage(t, Size{1 << 30, 64 << 20})
		watching, err := ReadMetadata(image)
		must(t, err)
		debugfs(t, image, open, "journal_write -b 50000,50002 /dev/zero", "journal_write -b 60000-60399 /dev/zero", "journal_close")
		journal := make([]byte, watching.JournalBytes())
		offset := watching.locate(0) * BlockBytes
		_, err = image.ReadAt(journal, offset)
		must(t, err)
		// A file that looks like a journal names nothing.
		watching.NoteWrite(journal, 200000*BlockBytes)
		if has(watching, 50000) {
			t.Errorf("%s: file data was taken for the journal", open)
		}
		watching.NoteWrite(journal, offset)
		replaying, err := ReadMetadata(image)
		must(t, err)

		for how, m := range map[string]*Metadata{"written": watching, "read": replaying} {
			if len(m.latest) != 402 || !has(m, 50000) || has(m, 50001) || !has(m, 50002) || !has(m, 60399) || !m.Overlaps(59990*BlockBytes, 11*BlockBytes) {
				t.Errorf("%s, %s: the wrong %d blocks are known", open, how, len(m.latest))
			}
			m.NoteDiscard(50000*BlockBytes, 3*BlockBytes-512)
			m.NoteDiscard(60001*BlockBytes, 1<<20*BlockBytes)
			if len(m.latest) != 2 || !has(m, 50002) || !has(m, 60000) {
				t.Errorf("%s, %s: after discards %v are known", open, how, m.latest)
			}
		}
	}
}

func TestNamesLastForOneRoundOfTheJournal(t *testing.T) {
	m := &Metadata{names: make([]int64, 4), latest: map[int64]int{}}
	for _, block := range []int64{10, 11, 10, 12, 13, 14} {
		m.name(block)
	}
	if len(m.latest) != 4 || has(m, 11) || !has(m, 10) {
		t.Errorf("known: %v", m.latest)
	}
}

// FuzzReadMetadata takes the superblock, and the start of a journal that is at block 1.
func FuzzReadMetadata(f *testing.F) {
	image := newImage(f, Size{DeviceBytes: 16 << 20})
	debugfs(f, image, "journal_open", "journal_write -b 3000 /dev/zero", "journal_close")
	m, err := ReadMetadata(image)
	must(f, err)
	seed := make([]byte, 5*BlockBytes)
	for i, block := range []int64{0, m.locate(0), m.locate(1), m.locate(2), m.locate(3)} {
		_, err = image.ReadAt(seed[i*BlockBytes:][:BlockBytes], block*BlockBytes)
		must(f, err)
	}
	root := seed[superblockOffset+0x10c:]
	root[2] = 1
	copy(root[extentEntryBytes:], []byte{0, 0, 0, 0, 0, 4, 0, 0, 1, 0, 0, 0})
	if m, err := ReadMetadata(bytes.NewReader(slices.Concat(seed, make([]byte, BlockBytes)))); err != nil || !has(m, 3000) {
		f.Fatalf("the seed is no journal: %v", err)
	}
	f.Add(seed)
	f.Add(make([]byte, BlockBytes))
	f.Fuzz(func(t *testing.T, data []byte) {
		data = append(data[:len(data):len(data)], make([]byte, 2*BlockBytes)...)
		m, err := ReadMetadata(bytes.NewReader(data))
		if err != nil {
			if !errors.Is(err, ErrNoJournal) {
				t.Fatal(err)
			}
			return
		}
		m.NoteWrite(data, 0)
		if len(m.latest) > len(m.names) {
			t.Fatalf("%d names for a journal of %d blocks", len(m.latest), len(m.names))
		}
	})
}
