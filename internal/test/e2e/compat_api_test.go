//go:build long

package e2e

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
)

const modulePath = "github.com/memx/memx"

// api lists what a program can rely on in the public packages, one fact on a line.
// It follows aliases and signatures into internal packages, which apidiff does not.
type api struct {
	facts map[string]bool
	// publicNames has the name that users have for a type, so that it may move among internal packages.
	publicNames map[*types.TypeName]string
	described   map[*types.TypeName]bool
}

func isPublic(path string) bool {
	return strings.HasPrefix(path, modulePath+"/") && !strings.Contains(path, "/internal") && !strings.Contains(path, "/cmd/")
}

// loadPublicPackages reads the compiler's export data for the module in a directory.
func loadPublicPackages(t *testing.T, dir string) (packages []*types.Package) {
	exports := map[string]string{}
	listing := tool(t, "env", "CGO_ENABLED=0", "go", "list", "-C", dir, "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", "./client/...", "./server/...", "./rmap/...")
	for line := range strings.Lines(listing) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[path] = file
	}
	loader := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	for _, path := range slices.Sorted(maps.Keys(exports)) {
		if isPublic(path) {
			loaded, err := loader.Import(path)
			must(t, err)
			packages = append(packages, loaded)
		}
	}
	return packages
}

func readAPI(t *testing.T, dir string) map[string]bool {
	a := &api{facts: map[string]bool{}, publicNames: map[*types.TypeName]string{}, described: map[*types.TypeName]bool{}}
	objects := map[string]types.Object{}
	for _, p := range loadPublicPackages(t, dir) {
		for _, name := range p.Scope().Names() {
			if token.IsExported(name) {
				objects[strings.TrimPrefix(p.Path(), modulePath+"/")+"."+name] = p.Scope().Lookup(name)
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(objects)) {
		_, isType := objects[name].(*types.TypeName)
		named, isNamed := types.Unalias(objects[name].Type()).(*types.Named)
		if isType && isNamed && a.publicNames[named.Obj()] == "" {
			a.publicNames[named.Obj()] = name
		}
	}
	for name, object := range objects {
		switch object := object.(type) {
		case *types.Const:
			a.add("const %s %s = %s", name, a.spell(object.Type()), object.Val().ExactString())
		case *types.Var:
			a.add("var %s %s", name, a.spell(object.Type()))
		case *types.Func:
			a.add("func %s %s", name, a.spell(object.Type()))
		case *types.TypeName:
			a.add("type %s is %s", name, a.spell(object.Type()))
		}
	}
	return a.facts
}

func (a *api) add(format string, args ...any) { a.facts[fmt.Sprintf(format, args...)] = true }

// spell writes a type without parameter names, and describes the module's types that it meets.
func (a *api) spell(t types.Type) string {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		return a.spellNamed(t)
	case *types.Pointer:
		return "*" + a.spell(t.Elem())
	case *types.Slice:
		return "[]" + a.spell(t.Elem())
	case *types.Array:
		return fmt.Sprintf("[%d]%s", t.Len(), a.spell(t.Elem()))
	case *types.Map:
		return "map[" + a.spell(t.Key()) + "]" + a.spell(t.Elem())
	case *types.Signature:
		return fmt.Sprintf("func(%s) (%s) variadic=%t", a.spellTuple(t.Params()), a.spellTuple(t.Results()), t.Variadic())
	case *types.Interface:
		// All methods are one fact, since a new one breaks whoever implements the interface.
		var methods []string
		for method := range t.Methods() {
			methods = append(methods, method.Name()+" "+a.spell(method.Type()))
		}
		return "interface{" + strings.Join(methods, "; ") + "}"
	default:
		return t.String()
	}
}

func (a *api) spellTuple(tuple *types.Tuple) string {
	var parts []string
	for variable := range tuple.Variables() {
		parts = append(parts, a.spell(variable.Type()))
	}
	return strings.Join(parts, ", ")
}

func (a *api) spellNamed(t *types.Named) string {
	object := t.Obj()
	if object.Pkg() == nil || !strings.HasPrefix(object.Pkg().Path(), modulePath) {
		return t.String()
	}
	name := a.publicNames[object]
	if name == "" {
		name = "internal." + object.Name()
	}
	if !a.described[object] {
		a.described[object] = true
		a.describe(name, t)
	}
	return name
}

func (a *api) describe(name string, t *types.Named) {
	if types.Comparable(t) {
		a.add("type %s is comparable", name)
	}
	if structure, ok := t.Underlying().(*types.Struct); ok {
		for i := range structure.NumFields() {
			if field := structure.Field(i); field.Exported() {
				a.add("field %s.%s %s %s", name, field.Name(), a.spell(field.Type()), structure.Tag(i))
			}
		}
	} else {
		a.add("type %s %s", name, a.spell(t.Underlying()))
	}
	for receiver, set := range map[string]types.Type{name: t, "*" + name: types.NewPointer(t)} {
		for method := range types.NewMethodSet(set).Methods() {
			if method.Obj().Exported() {
				a.add("method (%s).%s %s", receiver, method.Obj().Name(), a.spell(method.Type()))
			}
		}
	}
}

func TestLongCompatibleGoAPI(t *testing.T) {
	old := readAPI(t, oldSources(t))
	for _, sample := range []string{
		"field rmap.Schedule.BlockPages int ", // through an alias
		"method (*client.Volume).Flush func() (error) variadic=false",
		"const rmap.PageBytes untyped int = 4096",
	} {
		if !old[sample] {
			t.Errorf("the old release's API was misread: %q was not found", sample)
		}
	}
	expectAllKept(t, "Go API", old, readAPI(t, moduleRoot), 250)
}
