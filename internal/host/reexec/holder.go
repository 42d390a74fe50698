//go:build amd64 || arm64

package reexec

// cloneHolder starts a process in this address space, which closes every descriptor but
// pipe, waits for that to end, and exits. It touches no memory. The result is the
// process's ID, or a negated errno. The pipe must not be descriptor 0.
func cloneHolder(pipe int) (pid int)
