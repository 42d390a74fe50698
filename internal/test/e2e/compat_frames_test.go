//go:build long

package e2e

import (
	"bytes"
	"crypto/hkdf"
	"crypto/sha256"
	codec "encoding/binary"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dchest/siphash"
)

// The offsets and values of RMAP version 1, spelled out so that they cannot follow a change to the code.
const (
	ethernetBytes, headerBytes = 14, 64

	atOp, atFlags, atLoad, atConnection, atVersion, atLength, atTag = 1, 2, 5, 8, 16, 30, 56

	opAnnounce, opConnect, opList, opOpen, opPing, opDrain = 1, 2, 16, 17, 18, 29

	// hintFlags are Pad and Busy, which say how the server is doing.
	hintFlags = 0x100 | 0x200
)

// oldFrames returns the frames of one of the old release's golden files that have a label.
func oldFrames(t testing.TB, name, label string) (frames [][]byte) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(oldSources(t), "testdata/frames", name+".hex"))
	must(t, err)
	for _, block := range strings.Split(string(text), "# ")[1:] {
		heading, digits, _ := strings.Cut(block, "\n")
		frame, err := hex.DecodeString(strings.ReplaceAll(digits, "\n", ""))
		must(t, err)
		if strings.HasPrefix(heading, label) {
			frames = append(frames, frame)
		}
	}
	if len(frames) == 0 {
		t.Fatalf("%s has no %s", name, label)
	}
	return frames
}

// messagesIn returns slices of the frames.
func messagesIn(frames ...[]byte) (messages [][]byte) {
	for _, frame := range frames {
		for rest := frame[ethernetBytes:]; len(rest) >= headerBytes && rest[0] != 0; {
			length := min(len(rest), headerBytes+int(codec.LittleEndian.Uint16(rest[atLength:])))
			messages = append(messages, rest[:length])
			rest = rest[length:]
		}
	}
	return messages
}

// steadyPart returns a reply without what differs from run to run, or from server to server.
// Payloads of a fixed size may grow, so they are cut to the size of the old one.
func steadyPart(reply, old []byte) []byte {
	m := slices.Clone(reply)
	if slices.Contains([]byte{opAnnounce, opConnect, opOpen, opPing, opDrain}, m[atOp]) && len(m) > len(old) {
		m = m[:len(old)]
	}
	blank := func(from, to int) { clear(m[min(from, len(m)):min(to, len(m))]) }
	codec.LittleEndian.PutUint16(m[atFlags:], codec.LittleEndian.Uint16(m[atFlags:])&^hintFlags)
	blank(atLoad, atLoad+1)
	blank(atConnection, atConnection+4)
	blank(atLength, atLength+2)
	blank(atTag, headerBytes)
	blankServer := func(at int) {
		blank(at, at+96)      // incarnation, features, sizes and counts
		blank(at+98, at+99)   // load
		blank(at+228, at+236) // weight
	}
	switch m[atOp] {
	case opAnnounce, opPing, opDrain:
		blankServer(headerBytes)
	case opConnect:
		blank(headerBytes, headerBytes+20) // nonce and connection
		blankServer(headerBytes + 20)
	case opOpen:
		blank(headerBytes, headerBytes+8) // tenancy
	case opList:
		blank(headerBytes+8, headerBytes+16)  // tenancy
		blank(headerBytes+64, headerBytes+72) // the time left of the lease, and until the purge
	}
	return m
}

// takeArrived returns the frames that have been recorded so far, and forgets them.
func (tp *tap) takeArrived() [][]byte {
	tp.mu.Lock()
	defer tp.mu.Unlock()
	frames := tp.frames
	tp.frames = nil
	return frames
}

// replayer sends the old release's requests to a real server. Only their addresses, connection and tag are new.
type replayer struct {
	host       *host
	server     *host
	tap        *tap
	key        []byte
	connection []byte
	tagKey     []byte
}

func (r *replayer) derive(info string, length int) []byte {
	key, err := hkdf.Key(sha256.New, r.key, nil, info, length)
	must(r.host.t, err)
	return key
}

func (r *replayer) tag(frame, message []byte) []byte {
	order := codec.LittleEndian
	key, payload := r.derive("rmap1 payload", pageBytes), slices.Concat(message[headerBytes:], make([]byte, 7))
	var sum uint64
	for i := 0; i < len(message)-headerBytes; i += 8 {
		sum += uint64(order.Uint32(payload[i:])+order.Uint32(key[i:])) * uint64(order.Uint32(payload[i+4:])+order.Uint32(key[i+4:]))
	}
	tagKey := r.tagKey
	if order.Uint32(message[atConnection:]) == 0 {
		tagKey = r.derive("rmap1 discovery", 16)
	}
	input := order.AppendUint64(slices.Concat(frame[:12], make([]byte, 4), message[:atTag]), sum)
	return order.AppendUint64(nil, siphash.Hash(order.Uint64(tagKey), order.Uint64(tagKey[8:]), input))
}

// exchange sends requests, and waits for so many replies.
func (r *replayer) exchange(requests [][]byte, count int) (replies [][]byte) {
	t := r.host.t
	t.Helper()
	for _, frame := range requests {
		copy(frame, r.server.MAC())
		copy(frame[6:], r.host.MAC())
		for _, message := range messagesIn(frame) {
			if message[atOp] > opConnect {
				copy(message[atConnection:], r.connection)
			}
			copy(message[atTag:], r.tag(frame, message))
		}
		r.tap.send(r.host, frame)
	}
	eventually(t, func() error {
		for _, frame := range r.tap.takeArrived() {
			if !bytes.Equal(frame[:6], r.host.MAC()) {
				continue
			}
			for _, message := range messagesIn(frame) {
				if !bytes.Equal(message[atTag:headerBytes], r.tag(frame, message)) {
					t.Errorf("the reply %x has a wrong tag", message[:headerBytes])
				}
				replies = append(replies, message)
			}
		}
		return expectEqual("replies", int64(len(replies)), int64(count))
	})
	return replies
}

// replay expects the answers that the old release gave.
func (r *replayer) replay(names ...string) {
	t := r.host.t
	t.Helper()
	for _, name := range names {
		requests := oldFrames(t, name, "request")
		isBroadcast := func(frame []byte) bool { return frame[0] == 0xff }
		want := messagesIn(slices.DeleteFunc(oldFrames(t, name, "reply"), isBroadcast)...)
		got := r.exchange(requests, len(want))
		for i, old := range want {
			if !bytes.Equal(steadyPart(got[i], old), steadyPart(old, old)) {
				t.Errorf("%s: reply %d is\n%.400x\nand was\n%.400x", name, i, got[i], old)
			}
		}
		if request := messagesIn(requests...)[0]; request[atOp] == opConnect {
			accept := got[0][headerBytes:]
			r.connection = accept[16:20]
			r.tagKey = r.derive("rmap1 connection"+string(request[headerBytes:][:16])+string(accept[:16]), 16)
		}
	}
}

// fillIn sends a request that the golden files leave out, made from one that they have.
// Its version is the one after that of another file's request.
func (r *replayer) fillIn(like, after string, edit func(payload []byte)) {
	t := r.host.t
	t.Helper()
	frame := oldFrames(t, like, "request")[0]
	request, previous := messagesIn(frame)[0], messagesIn(oldFrames(t, after, "request")...)[0]
	codec.LittleEndian.PutUint64(request[atVersion:], codec.LittleEndian.Uint64(previous[atVersion:])+1)
	edit(request[headerBytes:])
	if status := r.exchange([][]byte{frame}, 1)[0][4]; status != 0 {
		t.Fatalf("the request after %s got the status %d", after, status)
	}
}

func TestLongCompatibleAnswersToTheGoldenFrames(t *testing.T) {
	c := newCluster(t, clusterConfig{datapath: "user"})
	r := &replayer{host: c.client, tap: c.client.tap(), key: randomBytes(1, 32)}
	must(t, os.WriteFile(c.keyFile, fmt.Appendf(nil, "memx-key-v1:%x\n", r.key), 0o600))
	r.server = c.addServer("--zone=rack1").host

	r.replay("announce", "connect", "open", "create")
	r.replay("write-sliced", "read", "write-return-old", "write-delta", "undo", "two-messages", "read-padded", "map-write")
	r.fillIn("map-write", "map-write", func(payload []byte) { payload[32] = 3 }) // Promote
	r.replay("map-read", "ping", "list", "columns", "rows", "close", "fenced", "connect-again")
	r.fillIn("open", "connect-again", func(payload []byte) {
		payload[8]++  // epoch
		payload[16]++ // client
	})
	r.replay("torn", "mend", "drop", "drain", "remove")
}
