package statedir

import (
	"bytes"
	"flag"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/memx/memx/internal/protocol/wire"
	"github.com/memx/memx/internal/test/testenv"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line overrides it
	testenv.Main(m)
}

func must(t rapid.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var testOwner = owner{key: wire.Key{1}, server: "s1", id: 1}

func randomBytes(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func encrypt(t rapid.TB, plain []byte, stepBytes int) []byte {
	var file bytes.Buffer
	e, err := newEncrypter(&file, testOwner)
	must(t, err)
	for part := range slices.Chunk(plain, stepBytes) {
		must(t, e.write(part))
	}
	must(t, e.finish())
	return file.Bytes()
}

func decrypt(file []byte, o owner) ([]byte, error) {
	d, err := newDecrypter(bytes.NewReader(file), o)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(d)
}

func TestAFileDecryptsOnlyWholeAndUnchanged(t *testing.T) {
	const sealedBytes = chunkBytes + tagBytes
	headerBytes := len(header{}.encode())
	rapid.Check(t, func(t *rapid.T) {
		plain := randomBytes(rapid.IntRange(2, 3).Draw(t, "chunks")*chunkBytes + rapid.SampledFrom([]int{0, 1, 5000, chunkBytes - 1}).Draw(t, "rest"))
		file := encrypt(t, plain, rapid.IntRange(1000, 3*chunkBytes).Draw(t, "step"))
		if got, err := decrypt(file, testOwner); err != nil || !bytes.Equal(got, plain) || bytes.Contains(file, plain[:32]) {
			t.Fatalf("got %d of %d bytes, %v", len(got), len(plain), err)
		}
		at := rapid.IntRange(0, len(file)-1).Draw(t, "at")
		flipped := slices.Clone(file)
		flipped[at] ^= 1
		head, first, second, rest := file[:headerBytes], file[headerBytes:][:sealedBytes], file[headerBytes+sealedBytes:][:sealedBytes], file[headerBytes+2*sealedBytes:]
		for what, spoiled := range map[string][]byte{
			"flipped":         flipped,
			"cut":             file[:at],
			"cut at a chunk":  slices.Concat(head, first),
			"longer":          slices.Concat(file, []byte{0}),
			"out of order":    slices.Concat(head, second, first, rest),
			"of another save": slices.Concat(head, first, encrypt(t, plain, chunkBytes)[headerBytes+sealedBytes:]),
		} {
			if got, err := decrypt(spoiled, testOwner); err == nil || !bytes.HasPrefix(plain, got) {
				t.Fatalf("%s: got %d bytes, %v", what, len(got), err)
			}
		}
	})
}

func TestAForeignFileIsToldFromADamagedOne(t *testing.T) {
	file := encrypt(t, []byte("pages"), 5)
	for want, o := range map[string]owner{
		"another cluster key": {key: wire.Key{2}, server: "s1", id: 1},
		`the server "s1"`:     {key: wire.Key{1}, server: "s2", id: 1},
		"0000000000000001":    {key: wire.Key{1}, server: "s1", id: 2},
	} {
		if _, err := decrypt(file, o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want an error with %q, got %v", want, err)
		}
	}
	file[len(magic)]++
	if _, err := decrypt(file, testOwner); err == nil || !strings.Contains(err.Error(), "newer memx") {
		t.Errorf("a later version gave %v", err)
	}
}

func FuzzDecrypt(f *testing.F) {
	plain := randomBytes(100)
	file := encrypt(f, plain, 100)
	f.Add(file)
	f.Add(file[:len(file)-1])
	f.Fuzz(func(t *testing.T, file []byte) {
		if got, err := decrypt(file, testOwner); err == nil && !bytes.Equal(got, plain) || err != nil && len(got) > 0 {
			t.Errorf("got %d bytes, %v", len(got), err)
		}
	})
}
