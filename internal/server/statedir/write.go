package statedir

import (
	"errors"
	"io/fs"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/memx/memx/internal/host/localdisk"
	"github.com/memx/memx/internal/server/serve"
)

var errNoDraft = errors.New("no file is being written")

// draft is a file that is being written.
type draft struct {
	entry     entry
	finalName string
	file      *os.File
	writer    *localdisk.Writer // nil once it is closed
	encrypter *encrypter
}

// Start implements serve.StateDir.
func (d *Dir) Start(op serve.FileOp) { d.ops <- op }

// Result implements serve.StateDir.
func (d *Dir) Result() (done bool, err error) {
	select {
	case err := <-d.results:
		return true, err
	default:
		return false, nil
	}
}

func (d *Dir) work() {
	for op := range d.ops {
		d.results <- d.carryOut(op)
		d.config.Wake()
	}
}

func (d *Dir) carryOut(op serve.FileOp) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch op.Action {
	case serve.FileAppend:
		return d.append(op)
	case serve.FileCommit:
		defer d.discard()
		return d.commit(op.ID)
	case serve.FileDiscard:
		d.discard()
		return nil
	case serve.FileRemove:
		return d.retire(op.ID, entry{}, d.unlinkQuickly)
	case serve.FileSetAside:
		return d.retire(op.ID, entry{}, func(e entry) error { return d.setAside(op.ID, e) })
	}
	return errors.ErrUnsupported
}

func (d *Dir) append(op serve.FileOp) error {
	if op.Offset == 0 {
		d.discard()
		suffix := volumeSuffix
		if op.IsLog {
			suffix = logSuffix
		}
		if err := d.begin(op.ID, fileName(op.ID, suffix), op.IsLog); err != nil {
			d.discard()
			return err
		}
	}
	if d.draft == nil {
		return errNoDraft
	}
	return d.draft.encrypter.write(op.Data)
}

func (d *Dir) begin(id uint64, finalName string, isLog bool) error {
	dir, err := d.target(isLog)
	if err != nil {
		return err
	}
	next := &draft{entry: entry{dir, fileName(id, draftSuffix)}, finalName: finalName}
	_ = next.entry.unlink() // there is seldom one, and the open tells if it stays
	if next.file, err = next.entry.open(unix.O_WRONLY | unix.O_CREAT | unix.O_EXCL); err != nil {
		return err
	}
	d.draft = next
	if next.writer, err = localdisk.NewWriter(next.file); err != nil {
		return err
	}
	next.encrypter, err = newEncrypter(next.writer, d.owner(id))
	return err
}

func (d *Dir) owner(id uint64) owner { return owner{key: d.config.Key, server: d.config.Name, id: id} }

func (f *draft) closeWriter() error {
	writer := f.writer
	if writer == nil {
		return nil
	}
	f.writer = nil
	return writer.Close()
}

// finish gives the draft its final name. The directory has yet to be synced.
func (d *Dir) finish() (final entry, err error) {
	f := d.draft
	if f == nil {
		return entry{}, errNoDraft
	}
	final = entry{f.entry.dir, f.finalName}
	for _, step := range []func() error{f.encrypter.finish, f.closeWriter, f.file.Sync} {
		if err := step(); err != nil {
			return entry{}, err
		}
	}
	if err := f.entry.rename(final); err != nil {
		return entry{}, err
	}
	d.draft = nil
	_ = f.file.Close() // the sync has reported any failure
	return final, nil
}

func (d *Dir) commit(id uint64) error {
	final, err := d.finish()
	if err != nil {
		return err
	}
	if !slices.Contains(d.files[id], final) {
		d.files[id] = append(d.files[id], final)
	}
	if err := final.dir.Sync(); err != nil {
		return err
	}
	// An earlier file that stays in another directory is still right, and is older.
	_ = d.retire(id, final, d.unlinkQuickly)
	return nil
}

func (d *Dir) discard() {
	f := d.draft
	if f == nil {
		return
	}
	d.draft = nil
	_ = f.closeWriter()
	_ = f.entry.unlink() // or the next start does
	d.freeing.Go(func() { _ = f.file.Close() })
}

// retire durably takes the names of a volume's files away, but for one.
func (d *Dir) retire(id uint64, kept entry, take func(entry) error) error {
	for _, e := range slices.Clone(d.files[id]) {
		if e == kept {
			continue
		}
		if err := take(e); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if err := e.dir.Sync(); err != nil {
			return err
		}
		d.files[id] = slices.DeleteFunc(d.files[id], func(other entry) bool { return other == e })
	}
	if len(d.files[id]) == 0 {
		delete(d.files, id)
	}
	return nil
}

// unlinkQuickly leaves the freeing of the blocks, which can take seconds, to the file's last
// close, and makes that after the name is durably gone. A crash leaves it to the filesystem.
func (d *Dir) unlinkQuickly(e entry) error {
	if file, err := e.open(unix.O_RDONLY); err == nil {
		defer d.freeing.Go(func() { _ = file.Close() })
	}
	if err := e.unlink(); err != nil {
		return err
	}
	return e.dir.Sync()
}

func (d *Dir) setAside(id uint64, e entry) error {
	aside := entry{e.dir, fileName(id, asideSuffix)}
	if err := e.rename(aside); err != nil {
		return err
	}
	d.config.Logger.Warn("the volume goes on without a saved file that was not served; delete the file when it is of no more use", "file", aside.path())
	return nil
}
