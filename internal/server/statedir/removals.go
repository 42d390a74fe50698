package statedir

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/server/serve"
)

// The records of removed volumes have a file of their own, since they outlive every volume.
const (
	removalsName     = "removals"
	removalsID       = 0
	maxRemovalsBytes = 1 << 20
)

// SaveRemovals stores what serve.Engine.Removals returned. No other file may be half written.
func (d *Dir) SaveRemovals(records []byte) error {
	if len(records) == 0 {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	defer d.discard()
	if err := d.begin(removalsID, removalsName, false); err != nil {
		return err
	}
	if err := d.draft.encrypter.write(records); err != nil {
		return err
	}
	final, err := d.finish()
	if err != nil {
		return err
	}
	return final.dir.Sync()
}

func (d *Dir) restoreRemovals(engine *serve.Engine) error {
	file, err := os.OpenFile(filepath.Join(d.config.path(false), removalsName), os.O_RDONLY|unix.O_NONBLOCK, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	plain, err := newDecrypter(io.LimitReader(file, maxRemovalsBytes), d.owner(removalsID))
	if err != nil {
		return err
	}
	records, err := io.ReadAll(plain)
	if err != nil {
		return err
	}
	engine.RestoreRemovals(records)
	return nil
}
