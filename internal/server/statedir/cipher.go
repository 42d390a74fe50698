package statedir

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/zeebo/xxh3"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// A file is a header and then chunks, in the STREAM construction of Hoang, Reyhanitabar,
// Rogaway and Vizár: each is sealed with AES-256-GCM, under a nonce that is its number and
// whether it is the last. Only the last is short. Each file has a key of its own.

const (
	magic   = "memx saved state"
	version = 1

	chunkBytes = 64 << 10
	tagBytes   = 16
	keyBytes   = 32
)

var (
	errDamaged  = errors.New("it is damaged or cut short")
	errOtherKey = errors.New("it was saved under another cluster key: start this server with that one")
)

type header struct {
	Magic   [len(magic)]byte
	Version uint32
	ID      uint64
	Server  message.Text
	Salt    [32]byte
	// KeyCheck and Checksum only tell a wrong key from damage.
	KeyCheck [16]byte
	Checksum uint64
}

// owner is what a file is bound to.
type owner struct {
	key    wire.Key
	server string
	id     uint64
}

func (h header) encode() []byte {
	encoded, _ := binary.Append(nil, binary.LittleEndian, h) // it has a fixed size
	return encoded
}

func (h header) checksum() uint64 {
	encoded := h.encode()
	return xxh3.Hash(encoded[:len(encoded)-8])
}

func (h header) derive(key wire.Key) (aead cipher.AEAD, keyCheck [16]byte, err error) {
	info := h.encode()[:len(magic)+4+8+len(h.Server)]
	derived, err := hkdf.Key(sha256.New, key[:], h.Salt[:], string(info), keyBytes+len(keyCheck))
	if err != nil {
		return nil, keyCheck, err
	}
	block, err := aes.NewCipher(derived[:keyBytes])
	if err != nil {
		return nil, keyCheck, err
	}
	aead, err = cipher.NewGCM(block)
	return aead, [16]byte(derived[keyBytes:]), err
}

// nonces counts a file's chunks.
type nonces struct {
	count uint64
	nonce [12]byte
}

func (n *nonces) next(last bool) []byte {
	binary.LittleEndian.PutUint64(n.nonce[:], n.count)
	n.count++
	if last {
		n.nonce[len(n.nonce)-1] = 1
	}
	return n.nonce[:]
}

// encrypter writes a file.
type encrypter struct {
	out    io.Writer
	aead   cipher.AEAD
	nonces nonces
	chunk  []byte
}

func newEncrypter(out io.Writer, o owner) (*encrypter, error) {
	h := header{Magic: [len(magic)]byte([]byte(magic)), Version: version, ID: o.id, Server: message.NewText(o.server)}
	_, _ = rand.Read(h.Salt[:]) // documented never to fail
	aead, keyCheck, err := h.derive(o.key)
	if err != nil {
		return nil, err
	}
	h.KeyCheck = keyCheck
	h.Checksum = h.checksum()
	if _, err := out.Write(h.encode()); err != nil {
		return nil, err
	}
	return &encrypter{out: out, aead: aead, chunk: make([]byte, 0, chunkBytes+tagBytes)}, nil
}

func (e *encrypter) write(p []byte) error {
	for len(e.chunk)+len(p) >= chunkBytes {
		count := chunkBytes - len(e.chunk)
		plain := p[:count]
		if len(e.chunk) > 0 {
			plain = append(e.chunk, plain...) // it is sealed in place
		}
		if err := e.seal(plain, false); err != nil {
			return err
		}
		p = p[count:]
	}
	e.chunk = append(e.chunk, p...)
	return nil
}

func (e *encrypter) finish() error { return e.seal(e.chunk, true) }

func (e *encrypter) seal(plain []byte, last bool) error {
	e.chunk = e.chunk[:0]
	_, err := e.out.Write(e.aead.Seal(e.chunk, e.nonces.next(last), plain, nil))
	return err
}

// decrypter reads a file, and returns no byte before its chunk has proved itself.
type decrypter struct {
	in     io.Reader
	aead   cipher.AEAD
	nonces nonces
	chunk  []byte
	plain  []byte // what is left of the chunk
	err    error  // follows plain
}

func newDecrypter(in io.Reader, o owner) (*decrypter, error) {
	var h header
	if err := binary.Read(in, binary.LittleEndian, &h); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, errDamaged
	} else if err != nil {
		return nil, err
	}
	switch {
	case !bytes.Equal(h.Magic[:], []byte(magic)):
		return nil, errDamaged
	case h.Version > version:
		return nil, fmt.Errorf("it has format %d, from a newer memx: upgrade this host", h.Version)
	case h.Checksum != h.checksum():
		return nil, errDamaged
	case h.Server != message.NewText(o.server):
		return nil, fmt.Errorf("it was saved by the server %q: only one with that --name serves it, from its own directory", h.Server)
	case h.ID != o.id:
		return nil, fmt.Errorf("it is the file of the volume %016x: give it its name back", h.ID)
	}
	aead, keyCheck, err := h.derive(o.key)
	if err != nil {
		return nil, err
	}
	if keyCheck != h.KeyCheck {
		return nil, errOtherKey
	}
	return &decrypter{in: in, aead: aead, chunk: make([]byte, chunkBytes+tagBytes)}, nil
}

func (d *decrypter) Read(p []byte) (int, error) {
	for len(d.plain) == 0 {
		if d.err != nil {
			return 0, d.err
		}
		d.plain, d.err = d.open()
	}
	count := copy(p, d.plain)
	d.plain = d.plain[count:]
	return count, nil
}

// open returns io.EOF along with the last chunk.
func (d *decrypter) open() ([]byte, error) {
	count, err := io.ReadFull(d.in, d.chunk)
	last := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
	if err != nil && !last {
		return nil, err
	}
	plain, err := d.aead.Open(d.chunk[:0], d.nonces.next(last), d.chunk[:count], nil)
	switch {
	case err != nil:
		return nil, errDamaged
	case last:
		return plain, io.EOF
	}
	return plain, nil
}
