package serve

import (
	"maps"
	"slices"
	"time"

	"github.com/memx/memx/internal/server/table"
)

// handedSave is a volumeSaveState. The rules for handedEngine apply.
type handedSave struct {
	Queues            []table.Record
	KeepsFile, Warned bool
	RetryAt           time.Duration
}

// handedFile is a savedFile that is not busy.
type handedFile struct {
	ID                         uint64
	Unread, Stub               bool
	Durable, Current, Unwanted bool
	RetryAt                    time.Duration
}

func (e *Engine) handedFiles() (files []handedFile) {
	for _, id := range slices.Sorted(maps.Keys(e.save.files)) {
		file := e.save.files[id]
		files = append(files, handedFile{
			ID: id, Unread: file.volume == nil, Stub: file.stub, Durable: file.durable, Unwanted: file.unwanted, RetryAt: file.retryAt,
			Current: file.current && file.summary == summarize(file.volume),
		})
	}
	return files
}

// takeFiles comes after the volumes.
func (e *Engine) takeFiles(files []handedFile) {
	e.save.files = map[uint64]*savedFile{}
	for _, h := range files {
		file := &savedFile{durable: h.Durable, unwanted: h.Unwanted, stub: h.Stub, retryAt: h.RetryAt}
		switch v := e.volumes[h.ID]; {
		case h.Unread:
		case v == nil:
			file.volume = &volume{id: h.ID} // it is gone, and the file is to follow
		default:
			file.volume, file.current, file.summary = v, h.Current, summarize(v)
		}
		e.save.files[h.ID] = file
	}
}
