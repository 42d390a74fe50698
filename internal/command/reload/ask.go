package reload

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/memx/memx/internal/host/reexec"
)

const (
	// askPatience is long, since the kernel's verifier may have to share a processor with much else.
	askPatience    = 20 * time.Second
	maxAnswerBytes = 64 << 10
	maxParcelBytes = 1 << 30
)

// ask runs a program as a child, to learn whether it could take over. The child gets no
// descriptor of the server's. A release that cannot reload takes CheckCommand for a mistake, and exits.
func ask(ctx context.Context, program *reexec.Program, question []byte) (consent []byte, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, askPatience, fmt.Errorf("it gave no answer within %v", askPatience))
	defer cancel()
	var stdout, stderr head
	child := program.Command(append([]string{CheckCommand}, os.Args[1:]...)...)
	child.Env = environmentWithout("NOTIFY_SOCKET")
	child.Stdin, child.Stdout, child.Stderr = bytes.NewReader(question), &stdout, &stderr
	child.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	child.WaitDelay = time.Second
	if err := child.Start(); err != nil {
		return nil, fmt.Errorf("it cannot be run: %w", errors.Unwrap(err))
	}
	defer context.AfterFunc(ctx, func() { _ = child.Process.Kill() })()
	err = child.Wait()
	complaint, isMemx := strings.CutPrefix(lastLine(stderr.kept), "memx: ")
	switch {
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case err == nil && bytes.HasPrefix(stdout.kept, []byte(magic)):
		return stdout.kept, nil
	case isMemx && strings.Contains(complaint, CheckCommand):
		return nil, errors.New("it is a release that cannot take a server over; restart the server to run it")
	case isMemx:
		return nil, fmt.Errorf("%.500s", complaint)
	case err != nil:
		return nil, fmt.Errorf("it is damaged, or is not memx: %w", err)
	}
	return nil, errors.New("it is not memx")
}

// head keeps the start of what is written to it.
type head struct{ kept []byte }

func (h *head) Write(p []byte) (int, error) {
	h.kept = append(h.kept, p[:min(len(p), maxAnswerBytes-len(h.kept))]...)
	return len(p), nil
}

func lastLine(text []byte) string {
	text = bytes.TrimSpace(text)
	return string(text[bytes.LastIndexByte(text, '\n')+1:])
}

// Answer is the child's side of ask. The settings are those that it would run with.
func Answer(settings Settings, in io.Reader, out io.Writer) error {
	question, err := io.ReadAll(io.LimitReader(in, maxParcelBytes))
	if err != nil {
		return err
	}
	p, err := decode[parcel](question)
	if err != nil {
		return err
	}
	if err := settings.follow(&p.Settings, p.Server.Kernel.Datapath.String()); err != nil {
		return err
	}
	if err := p.Server.Check(); err != nil {
		return err
	}
	consent, err := encode(&answer{Settings: settings})
	if err == nil {
		_, err = out.Write(consent)
	}
	return err
}
