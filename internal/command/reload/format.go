package reload

import (
	"bytes"
	"encoding/binary"
	"encoding/gob"
	"errors"
	"fmt"

	"github.com/memx/memx/internal/host/inherit"
	"github.com/memx/memx/internal/host/reexec"
	"github.com/memx/memx/internal/server/handover"
)

// Every later release must understand what is in this file, and keep the names of all
// fields that it reaches. A field may be added if its zero value is right for what an earlier
// release sends. Raise formatVersion if an earlier release would go wrong by ignoring it.

const (
	// CheckCommand comes before a server's arguments, to ask a binary whether it could take
	// over. It gets a parcel on its standard input, and writes an answer to its standard output.
	CheckCommand = "reload-check"

	// parcelVariable has two descriptors: the parcel's, and the program's that wrote it.
	parcelVariable = "MEMX_RELOAD_PARCEL"
	// failureVariable tells that program why it has been executed again.
	failureVariable = "MEMX_RELOAD_FAILURE"

	magic         = "memx reload\n"
	formatVersion = 1
)

// parcel is all that the next program inherits.
type parcel struct {
	Server   handover.State
	Settings Settings
	// Answer is what the next program said when it was asked.
	Answer []byte

	Path, ProcessName string
	Descriptors       inherit.Descriptors
	Helpers           reexec.Helpers
	Metrics           int // the listener's descriptor, if Settings has an address
	// Again says that a further reload has been asked for.
	Again bool
}

// answer is a binary's consent. It is read only by that binary, after the exec, which then
// need not read the configuration again. Others go by its first bytes and the exit status.
type answer struct{ Settings Settings }

func encode[T parcel | answer](value *T) ([]byte, error) {
	encoded := bytes.NewBuffer(binary.LittleEndian.AppendUint32([]byte(magic), formatVersion))
	err := gob.NewEncoder(encoded).Encode(value)
	return encoded.Bytes(), err
}

func decode[T parcel | answer](encoded []byte) (*T, error) {
	rest, ok := bytes.CutPrefix(encoded, []byte(magic))
	if !ok || len(rest) < 4 {
		return nil, errors.New("what was handed over is not a memx server's")
	}
	if version := binary.LittleEndian.Uint32(rest); version < 1 || version > formatVersion {
		return nil, fmt.Errorf("the handover has version %d, and this release knows up to %d", version, formatVersion)
	}
	var value T
	if err := gob.NewDecoder(bytes.NewReader(rest[4:])).Decode(&value); err != nil {
		return nil, fmt.Errorf("the handover cannot be read: %w", err)
	}
	return &value, nil
}
