//go:build !amd64 && !arm64

package reexec

import "golang.org/x/sys/unix"

func cloneHolder(int) (pid int) { return -int(unix.ENOSYS) }
