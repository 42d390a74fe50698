package statedir

import (
	"cmp"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/protocol/wire"
)

// A server that was given no name has one that is made from its address, and so would not
// find its files under a new address. It therefore leaves a note in its directory of where
// it ran, and keeps that locked. A server without a name takes the name of the stopped one
// that is most likely its former self.

const (
	placeName     = "place.json"
	maxPlaceBytes = 4096
)

// Place is where a server without a name runs.
type Place struct {
	Address   string `json:"address"`
	Interface string `json:"interface"`
	Namespace string `json:"namespace"`
	EtherType uint16 `json:"ethertype"`
}

// note is the contents of placeName.
type note struct {
	Place
	// Cluster tells keys apart, and says nothing about them.
	Cluster string `json:"cluster"`
}

// Claim keeps other servers without a name from taking one. It lasts until Close or the end
// of the process, and so is a bare descriptor, which no finalizer closes.
type Claim int

const noClaim Claim = -1

// Close gives the name up.
func (c Claim) Close() {
	if c != noClaim {
		_ = unix.Close(int(c))
	}
}

// ChooseName returns the name of a stopped server whose files this one should serve, or else
// the first of some new names that is free. Others are the host's other interfaces, whose
// servers are not this one. The config's Name is not used.
func ChooseName(config Config, place Place, others []Place, newNames []string) (string, Claim) {
	if config.StateDir == "" {
		return newNames[0], noClaim
	}
	own := note{Place: place, Cluster: fingerprint(config.Key)}
	for _, name := range formerNames(config, own, others) {
		if claim, free := claimName(config.StateDir, name, own); free {
			return name, claim
		}
	}
	for _, name := range newNames {
		if former, err := ownerOfFiles(config, name); err == nil && own.likeness(former, others) == 0 {
			continue
		}
		if claim, free := claimName(config.StateDir, name, own); free {
			return name, claim
		}
	}
	return newNames[0], noClaim // Open says what is wrong
}

func fingerprint(key wire.Key) string {
	derived, _ := hkdf.Key(sha256.New, key[:], nil, "memx place", 8) // it fails only for great lengths
	return hex.EncodeToString(derived)
}

// formerNames returns the likeliest first. A name with no files is not worth keeping, and
// machines that were cloned from one image would all have it.
func formerNames(config Config, own note, others []Place) []string {
	var names []string
	likeness := map[string]int{}
	entries, _ := os.ReadDir(config.StateDir) // Open tells of a directory that cannot be read
	for _, each := range entries {
		name := each.Name()
		former, err := ownerOfFiles(config, name)
		if err != nil || wire.CheckName(name) != nil {
			continue
		}
		likeness[name] = own.likeness(former, others)
		if likeness[name] > 0 {
			names = append(names, name)
		}
	}
	slices.SortStableFunc(names, func(a, b string) int { return cmp.Compare(likeness[b], likeness[a]) })
	return names
}

// ownerOfFiles returns the note of a directory that has saved files.
func ownerOfFiles(config Config, name string) (note, error) {
	config.Name = name
	if !config.hasFiles() {
		return note{}, fs.ErrNotExist
	}
	return readNote(filepath.Join(config.StateDir, name, placeName))
}

// likeness is 0 for what must be another server.
func (n note) likeness(former note, others []Place) int {
	sameInterface := former.Interface == n.Interface
	switch {
	case slices.ContainsFunc(others, func(p Place) bool { return p.Interface == former.Interface && p.Address == former.Address }):
		return 0 // a VLAN has its parent's address
	case former.Address == n.Address:
		return 4
	case former.Cluster != n.Cluster, former.EtherType != n.EtherType:
		return 0
	case slices.ContainsFunc(others, func(p Place) bool { return p.Interface == former.Interface || p.Address == former.Address }):
		return 0
	case sameInterface && former.Namespace == n.Namespace:
		return 3
	case sameInterface:
		return 2
	}
	return 1
}

func readNote(path string) (n note, err error) {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return n, err
	}
	defer file.Close()
	return n, json.NewDecoder(io.LimitReader(file, maxPlaceBytes)).Decode(&n)
}

// claimName takes a name for free if its directory cannot be written: the server must still start.
func claimName(stateDir, name string, own note) (claim Claim, free bool) {
	dir := filepath.Join(stateDir, name)
	_ = makeDirectory(dir)
	path := filepath.Join(dir, placeName)
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CREAT|unix.O_CLOEXEC|unix.O_NONBLOCK, 0o600)
	if err != nil {
		fd, err = unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	}
	if err != nil {
		return noClaim, !inUse(dir)
	}
	claim = Claim(fd)
	if unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB) != nil || inUse(dir) {
		claim.Close()
		return noClaim, false
	}
	// A run with a wrong key must not make the files look like another cluster's.
	former, err := readNote(path)
	if err == nil && (&Config{StateDir: stateDir, Name: name}).hasFiles() {
		own.Cluster = cmp.Or(former.Cluster, own.Cluster)
	}
	if former != own {
		writeNote(fd, own)
	}
	return claim, true
}

// inUse also knows of a server that was given the name, or has been reloaded.
func inUse(path string) bool {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return false
	}
	defer file.Close()
	return directory{file}.lock() != nil
}

// writeNote overwrites, which needs no free block. If it fails, only a new address needs --name.
func writeNote(fd int, own note) {
	encoded, _ := json.Marshal(own) // it has only strings and a number
	encoded = append(encoded, '\n')
	if _, err := unix.Pwrite(fd, encoded, 0); err == nil {
		_ = unix.Ftruncate(fd, int64(len(encoded)))
		_ = unix.Fsync(fd)
	}
}
