package statedir

import (
	"maps"
	"slices"

	"github.com/memx/memx/internal/host/inherit"
)

// HandedDirectory is a directory as the next program inherits it. Its lock belongs to the
// descriptor, and so is never let go. Later releases read this type, by the names of the fields.
type HandedDirectory struct {
	Path       string
	Descriptor int
	Files      []string
}

// AwaitFreeing waits until the blocks of the removed files are free, which an exec would wait for.
func (d *Dir) AwaitFreeing() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.freeing.Wait()
}

// HandOver is for a time when no operation is under way.
func (d *Dir) HandOver(descriptors *inherit.Descriptors) (handed []HandedDirectory) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, dir := range d.directories {
		h := HandedDirectory{Path: dir.Name(), Descriptor: descriptors.Pass(dir.fd())}
		for _, id := range slices.Sorted(maps.Keys(d.files)) {
			for _, e := range d.files[id] {
				if e.dir == dir {
					h.Files = append(h.Files, e.name)
				}
			}
		}
		handed = append(handed, h)
	}
	return handed
}

// TakeOver is Open for a server that was inherited. It does not touch the disk.
func TakeOver(config Config, handed []HandedDirectory) (*Dir, error) {
	d := newDir(config)
	for _, h := range handed {
		file, err := inherit.CopyFile(h.Descriptor, h.Path)
		if err != nil {
			return nil, err
		}
		d.directories = append(d.directories, directory{file})
		for _, name := range h.Files {
			id, _ := parseName(name)
			d.files[id] = append(d.files[id], entry{directory{file}, name})
		}
	}
	return d, nil
}
