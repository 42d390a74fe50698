package volmap

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/memx/memx/internal/client/erasure"
	"github.com/memx/memx/internal/protocol/sparse"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	// FormatVersion is the version of the image's layout.
	FormatVersion = 1
	// MaxSizeBytes bounds a volume.
	MaxSizeBytes = 256 << 40
	// MaxHolders bounds the servers that keep the map.
	MaxHolders = erasure.MaxWidth
	// MaxMembers bounds the table of servers. Index 0 is not used.
	MaxMembers = 1024

	// RootBytes is the room for the root, at the start of the image.
	RootBytes     = 512
	memberBytes   = 16
	membersOffset = RootBytes
	groupsOffset  = 32 << 10

	featuresOffset = 4
	// featureMissedRows says that some group has more than M stale columns, and can be
	// read only by the rows that the annex lists for them.
	featureMissedRows = 1 << 0
)

// ErrDamaged means that a map's image contradicts itself.
var ErrDamaged = errors.New("the volume's map is damaged")

// Holders is a set of members that keep the map, in order.
type Holders []uint16

// WriteQuorum returns how many holders a writer needs to go on: a majority, or
// fewer where it must outlive the loss of m.
func (h Holders) WriteQuorum(m int) int { return max(min(len(h)/2+1, len(h)-m), 1) }

// AttachQuorum returns how many holders an attach needs: enough to meet every
// write quorum and every other attach.
func (h Holders) AttachQuorum(m int) int { return max(len(h)-h.WriteQuorum(m)+1, len(h)/2+1) }

// Count returns the number of holders for which is returns true.
func (h Holders) Count(is func(member uint16) bool) int {
	count := 0
	for _, member := range h {
		if is(member) {
			count++
		}
	}
	return count
}

// Root describes a volume.
type Root struct {
	K, M      int
	SizeBytes int64
	// Holders has one set, or two while the first hands over to the second.
	// Whatever needs a quorum needs one in each.
	Holders []Holders
	// Lineage is new at each attach but one that resumes its predecessor.
	Lineage uint64
	// Overflow is the stamp of the overflow file that was used last, or 0.
	Overflow uint64
	Label    Label
}

type wireRoot struct {
	Format    uint16
	K, M      uint8
	Features  uint32 // each bit is something that a reader must understand
	SizeBytes int64
	Holders   [2][MaxHolders]uint16
	Lineage   uint64
	Overflow  uint64
	Label     Label
}

// DeviceBytes returns the size that the user sees.
func (r Root) DeviceBytes() int64 { return cmp.Or(r.Label.DeviceBytes, r.SizeBytes) }

func (r Root) encode(features uint32) []byte {
	encoded := wireRoot{Format: FormatVersion, Features: features, K: uint8(r.K), M: uint8(r.M), SizeBytes: r.SizeBytes, Lineage: r.Lineage, Overflow: r.Overflow, Label: r.Label}
	for i, set := range r.Holders {
		copy(encoded.Holders[i][:], set)
	}
	b, _ := binary.Append(nil, binary.LittleEndian, encoded)
	return b
}

func decodeRoot(image *sparse.Image) (root Root, features uint32, err error) {
	var b [RootBytes]byte
	var encoded wireRoot
	image.Read(b[:], 0)
	_, _ = binary.Decode(b[:], binary.LittleEndian, &encoded) // b is long enough
	if encoded.Format > FormatVersion || encoded.Features&^featureMissedRows != 0 {
		return Root{}, 0, fmt.Errorf("the volume has format %d with features %#x, from a newer memx: upgrade this host", encoded.Format, encoded.Features)
	}
	root = Root{K: int(encoded.K), M: int(encoded.M), SizeBytes: encoded.SizeBytes, Lineage: encoded.Lineage, Overflow: encoded.Overflow, Label: encoded.Label}
	for _, set := range encoded.Holders {
		members := slices.DeleteFunc(set[:], func(member uint16) bool { return member == 0 })
		if len(members) > 0 {
			if slices.Max(members) >= MaxMembers {
				return Root{}, 0, ErrDamaged
			}
			root.Holders = append(root.Holders, members)
		}
	}
	if encoded.Format == 0 || root.K == 0 || root.K+root.M > erasure.MaxWidth || len(root.Holders) == 0 ||
		root.SizeBytes <= 0 || root.SizeBytes > MaxSizeBytes || root.SizeBytes%wire.PageBytes != 0 || !root.Label.valid(root.SizeBytes) {
		return Root{}, 0, ErrDamaged
	}
	return root, encoded.Features, nil
}

// Member is one server's tenancy of the volume. A server that has lost its part of
// the volume is a new member. The zero Member is a free entry.
type Member struct {
	Tenancy uint64
	MAC     wire.MAC
}

func (m Member) encode() []byte {
	return append(binary.LittleEndian.AppendUint64(nil, m.Tenancy), m.MAC[:]...)
}

func decodeMembers(image *sparse.Image) []Member {
	members := make([]Member, MaxMembers)
	count := 1
	for i := 1; i < MaxMembers; i++ {
		var b [memberBytes]byte
		image.Read(b[:], membersOffset+uint64(i)*memberBytes)
		if members[i] = (Member{binary.LittleEndian.Uint64(b[:]), wire.MAC(b[8:])}); members[i].Tenancy != 0 {
			count = i + 1
		}
	}
	return members[:count]
}
