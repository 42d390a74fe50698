package server

import (
	"fmt"
	"path/filepath"

	"github.com/memx/memx/internal/host/inherit"
)

// handOver returns the locked directories. A lock belongs to the open directory, and so crosses the exec with it.
func (s *savedState) handOver(descriptors *inherit.Descriptors) map[string]int {
	if s.dir == nil {
		return nil
	}
	return map[string]int{s.dir.dir.Name(): descriptors.Pass(int(s.dir.dir.Fd()))}
}

// takeOver is open for a server that was inherited. It restores nothing.
func (s *savedState) takeOver(config *Config, directories map[string]int) error {
	if config.SpillDir == "" {
		return nil
	}
	path := filepath.Join(config.SpillDir, config.Name)
	descriptor, ok := directories[path]
	if !ok {
		return fmt.Errorf("the running server does not have %q", path)
	}
	dir, err := inherit.CopyFile(descriptor, path)
	s.dir = &spillDir{dir: dir, result: make(chan error, 1)}
	return err
}
