package message

import "encoding/binary"

// The bits of Announce.Features. A client uses a feature only with a server that has its bit.
const (
	// FeatureProbe says that the server answers wire.OpProbe.
	FeatureProbe uint64 = 1 << iota
	// FeatureRejoin says that a writer can go on over a new connection with its writes
	// carried out once, that the server keeps a generation, and that it hides the map's
	// annex from clients that do not ask for it.
	FeatureRejoin
)

// Features is all that this release's servers have.
const Features = FeatureProbe | FeatureRejoin | healthFeatures

// extension is a group of fields that follows a payload of the first release, whose
// programs neither send nor read it.
type extension interface {
	OpenExtension | OpenedExtension | PingExtension | CreateExtension
}

// Extension decodes what follows a payload. Fields that the sender left out are zero.
func Extension[E Payload](rest []byte) E {
	var fields E
	padded := make([]byte, binary.Size(fields))
	copy(padded, rest)
	fields, _, _ = Cut[E](padded)
	return fields
}

// OpenExtension follows Open.
type OpenExtension struct {
	// KeepSaved says that the writer changes no page's contents and raises no generation,
	// so that a saved copy of the volume stays right.
	KeepSaved bool
}

// OpenedExtension follows Opened.
type OpenedExtension struct {
	// Generation is the highest that a Ping has given this tenancy. The map records it
	// too, so a server that has gone back to an earlier saved state shows a lower one.
	Generation uint64
	// QuotaBytes is the most that the volume may take on the server, or 0 for no limit.
	QuotaBytes int64
}

// PingExtension follows Ping.
type PingExtension struct {
	Generation uint64
	Health     Health
}

// CreateExtension follows Create.
type CreateExtension struct {
	// Needed says that no other server can take the column. A draining server then
	// takes it, unless it is already empty.
	Needed bool
	// Belated says that the map has named the column for a while, so that requests which
	// are older than this one are not Late for it.
	Belated bool
}
