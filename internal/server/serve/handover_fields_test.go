package serve

import (
	"reflect"
	"slices"
	"strings"
	"testing"
	"unsafe"

	"github.com/memx/memx/internal/protocol/message"
)

// notHandedOver gives the reason for each field that the next engine does not get.
var notHandedOver = map[string]string{
	"Engine.Busy":                "the caller sets it before each batch",
	"Engine.config":              "the next engine has its own",
	"Engine.random":              "a new seed is as good",
	"Engine.outbox":              "HandOver empties it",
	"Engine.compaction":          "the next round starts afresh, with no slab retired",
	"Engine.announceAt":          "0 is at once",
	"Engine.announced":           "the first Tick announces",
	"Engine.request":             "it lasts for one frame",
	"Engine.draft":               "it lasts for one frame",
	"poolState.tendAt":           "0 is at once",
	"shedState.announced":        "the first Tick announces",
	"shedState.needsRelief":      "the first Tick works it out",
	"Engine.watch":               "the next announcements fill it again",
	"healthState.peerChanges":    "it counts from Engine.watch's start",
	"healthState.epoch":          "it only calls for a check",
	"healthState.stamp":          "it only calls for a check",
	"healthState.checkAt":        "a check that comes early does no harm",
	"healthState.checkPause":     "a check that comes early does no harm",
	"healthState.repairAt":       "a repair that comes early does no harm",
	"healthState.repairPause":    "a repair that comes early does no harm",
	"removalState.questionAt":    "0 is at once",
	"removalState.questionPause": "it grows again",
	"saveState.draft":            "HandOver waits until it is nil",
	"saveState.pending":          "HandOver waits until it is empty",
	"saveState.buffers":          "they are the draft's",
	"saveState.tendAt":           "0 is at once",
	"saveState.stop":             "a server that is stopping does not reload",
}

// linked fields must agree with others, so they get their values from busyRig and not at random.
var linked = []string{
	"Engine.name", "Engine.shared", "Engine.store", "Engine.records", "Engine.connections", "Engine.handshakes",
	"Engine.volumes", "Engine.destroyed", "Engine.columns", "shedState.columnsByLot", "shedState.keep",
	"connection.id", "connection.handshake", "connection.nonce", "connection.signer", "connection.volume", "connection.queues",
	"volume.id", "volume.writer", "volume.copy", "volume.draft", "volume.columns", "volume.groups",
	"removalState.epochs", "removalState.order", "saveState.files", "volumeSaveState.queues",
}

// fieldsOf yields the fields that are to be handed over, with those of this package's structs in their place.
func fieldsOf(value reflect.Value, yield func(name string, field reflect.Value)) {
	for i := range value.NumField() {
		name, field := value.Type().Name()+"."+value.Type().Field(i).Name, writable(value.Field(i))
		isOurStruct := field.Kind() == reflect.Struct && strings.HasSuffix(field.Type().PkgPath(), "/serve")
		switch {
		case notHandedOver[name] != "":
		case isOurStruct && !slices.Contains(linked, name):
			fieldsOf(field, yield)
		default:
			yield(name, field)
		}
	}
}

func writable(field reflect.Value) reflect.Value {
	return reflect.NewAt(field.Type(), unsafe.Pointer(field.UnsafeAddr())).Elem()
}

// filler gives each number a value of its own.
type filler struct{ count uint64 }

func (f *filler) fill(value reflect.Value) (ok bool) {
	f.count++
	ok = true
	switch kind := value.Kind(); {
	case value.CanInt():
		value.SetInt(int64(f.count%127 + 1))
	case value.CanUint():
		value.SetUint(f.count%127 + 1)
	case kind == reflect.Bool:
		value.SetBool(true)
	case kind == reflect.String:
		value.SetString("text")
	case kind == reflect.Struct:
		for i := range value.NumField() {
			ok = ok && (value.Type().Field(i).Name == "_" || f.fill(writable(value.Field(i))))
		}
	case kind == reflect.Slice, kind == reflect.Array:
		if kind == reflect.Slice {
			value.Set(reflect.MakeSlice(value.Type(), 1, 1))
		}
		for i := range value.Len() {
			ok = ok && f.fill(value.Index(i))
		}
	case kind == reflect.Map:
		key, element := reflect.New(value.Type().Key()).Elem(), reflect.New(value.Type().Elem()).Elem()
		ok = f.fill(key) && f.fill(element)
		value.Set(reflect.MakeMap(value.Type()))
		value.SetMapIndex(key, element)
	default:
		return false
	}
	return ok
}

func partsOf(e *Engine) []reflect.Value {
	v := e.volumes[1]
	return []reflect.Value{reflect.ValueOf(e).Elem(), reflect.ValueOf(v).Elem(), reflect.ValueOf(v.writer).Elem()}
}

// A field that is added to Engine, volume or connection fails this test until it is handed over, or listed above.
func TestEveryFieldIsHandedOver(t *testing.T) {
	r, _ := busyRig(t)
	defer r.Close()
	var values filler
	var want []reflect.Value
	r.NoteUnreadFile(3)
	r.noteRemoved(message.Removed{ID: 4, Epoch: 5})
	r.volumes[1].save.queues, _ = r.newQueues(1)
	for _, part := range partsOf(r.Engine) {
		fieldsOf(part, func(name string, field reflect.Value) {
			if !slices.Contains(linked, name) && !values.fill(field) {
				t.Errorf("%s cannot be filled: list it in notHandedOver, or set it in busyRig and list it in linked", name)
			} else if field.IsZero() && field.Type().Size() > 0 {
				t.Errorf("busyRig leaves %s zero", name)
			}
			want = append(want, field)
		})
	}
	handover, err := r.HandOver()
	if err != nil {
		t.Fatal(err)
	}
	next, err := TakeOver(r.config, handover)
	if err != nil {
		t.Fatal(err)
	}
	for _, part := range partsOf(next) {
		fieldsOf(part, func(name string, got reflect.Value) {
			before := want[0].Interface()
			want = want[1:]
			if name == "Engine.store" { // it holds a function, which is equal to nothing
				before, got = r.store.HandOver(), reflect.ValueOf(next.store.HandOver())
			}
			if !reflect.DeepEqual(got.Interface(), before) {
				t.Errorf("%s is not handed over: add it in handover*.go, or list it in notHandedOver", name)
			}
		})
	}
}
