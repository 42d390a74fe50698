// Command memx pools the idle RAM of the machines on one Ethernet segment and
// presents it as a block device.
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"reflect"
	"runtime"
	"strings"
	"syscall"
	"time"

	"github.com/alecthomas/kong"

	"github.com/memx/memx/client"
	"github.com/memx/memx/internal/command/attach"
	"github.com/memx/memx/internal/command/display"
	"github.com/memx/memx/internal/command/reload"
	"github.com/memx/memx/internal/command/run"
	"github.com/memx/memx/internal/host/reexec"
	"github.com/memx/memx/internal/units"
	"github.com/memx/memx/rmap"
)

const (
	exitFailure = 1
	exitUsage   = 2
	exitFenced  = 3

	envPrefix = "MEMX"

	// exitPatience is how long a command has to heed a signal before the next
	// one kills it. Commands that hold a device keep listening for themselves.
	exitPatience = 5 * time.Second
)

type commandLine struct {
	Config   string     `default:"${config}" placeholder:"FILE" help:"A TOML file with values for any of the flags (default: ${default}, if it exists)."`
	LogLevel slog.Level `default:"info" placeholder:"LEVEL" help:"Least level to log: debug, info (default), warn or error."`
	RunDir   string     `default:"/run/memx" placeholder:"DIR" help:"Local state and control sockets (default: ${default})."`

	Up       upCommand       `cmd:"" help:"Run a whole cluster and one volume on this machine."`
	Keygen   keygenCommand   `cmd:"" help:"Make a cluster key."`
	Server   serverCommand   `cmd:"" help:"Lend this machine's memory to the cluster."`
	Attach   attachCommand   `cmd:"" help:"Present a volume as a block device."`
	Detach   detachCommand   `cmd:"" help:"Detach a volume from this host and keep its data."`
	Run      runCommand      `cmd:"" help:"Run a program with little local memory and the rest on memx."`
	Status   statusCommand   `cmd:"" help:"Show the cluster's servers and volumes."`
	Top      topCommand      `cmd:"" help:"Watch the cluster's load, live."`
	Doctor   doctorCommand   `cmd:"" help:"Check this host and its network, and say what to do."`
	Volume   volumeCommand   `cmd:"" help:"Remove, grow or verify a volume."`
	Drain    drainCommand    `cmd:"" help:"Move everything off a server, so that it can be stopped."`
	Bench    benchCommand    `cmd:"" help:"Measure the cluster's latency and throughput."`
	Version  versionCommand  `cmd:"" help:"Print the version."`
	Generate generateCommand `cmd:"" hidden:"" help:"Print the man page or a shell completion."`
}

// invocation is what every command gets.
type invocation struct {
	logger *slog.Logger
	level  slog.Level
	runDir string
	// checksReload says that a server is only asked whether it could take over from one that runs.
	checksReload bool
	// earlySignals has a stop signal that came before everyStopSignal.
	earlySignals chan os.Signal
}

// The signal that a parent asks for at its death belongs to the first thread, and
// outlives the exec in harden.Start only if that thread makes it.
func init() { runtime.LockOSThread() }

func main() { os.Exit(execute(os.Args[1:])) }

func execute(args []string) int {
	dropEmptyVariables()
	if len(args) == 0 {
		args = []string{"--help"}
	}
	checksReload := args[0] == reload.CheckCommand
	switch {
	case checksReload:
		args = args[1:]
	case args[0] == reexec.GuardCommand:
		reexec.RunGuard()
		return 0
	case reload.IsResuming():
		return report(reload.Resume(resumeServer))
	}
	var line commandLine
	command, err := newParser(&line).Parse(args)
	if err != nil {
		fmt.Fprintf(os.Stderr, "memx: %s; see %s --help\n", display.OneLine(err), commandPath(err))
		return exitUsage
	}

	earlySignals := make(chan os.Signal, 1)
	signal.Notify(earlySignals, stopSignals()...)
	ctx, stopNotifying := signal.NotifyContext(context.Background(), stopSignals()...)
	restoreSignals := func() {
		signal.Stop(earlySignals)
		stopNotifying()
	}
	context.AfterFunc(ctx, func() { time.AfterFunc(exitPatience, restoreSignals) })

	logger, log := openLog(line.LogLevel)
	command.BindTo(ctx, (*context.Context)(nil))
	err = command.Run(invocation{logger: logger, level: line.LogLevel, runDir: line.RunDir, checksReload: checksReload, earlySignals: earlySignals})
	log.Close()
	return report(err)
}

func openLog(level slog.Level) (*slog.Logger, *display.Queue) {
	// A closed pipe on stdout or stderr must not kill a process that serves a device.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	log := display.NewQueue(os.Stderr)
	logger := slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: level}))
	slog.SetDefault(logger)
	return logger, log
}

func newParser(line *commandLine) *kong.Kong {
	return kong.Must(line,
		kong.Name("memx"),
		kong.Description("Pool the idle RAM of the machines on one Ethernet segment as a block device.\n\n"+
			"Example:\n\n  memx up --mount /mnt/memx"),
		kong.DefaultEnvars(envPrefix),
		kong.TypeMapper(reflect.TypeFor[string](), kong.MapperFunc(verbatim)),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
		kong.Vars{
			"config":       defaultConfigPath,
			"datapaths":    "auto,xdp,tc,user",
			"ethertype":    fmt.Sprintf("%#04x", rmap.DefaultEtherType),
			"frontends":    strings.Join(attach.FrontendNames(), ","),
			"key":          defaultKeyPath,
			"write_buffer": units.FormatSize(client.DefaultWriteBufferBytes),
		})
}

// dropEmptyVariables makes MEMX_SIZE= mean what it does in a shell: unset.
func dropEmptyVariables() {
	for _, variable := range os.Environ() {
		if name, value, _ := strings.Cut(variable, "="); value == "" && strings.HasPrefix(name, envPrefix+"_") {
			_ = os.Unsetenv(name)
		}
	}
}

// commandPath names the command that a parse error is about.
func commandPath(err error) string {
	path := ""
	if parseErr, ok := errors.AsType[*kong.ParseError](err); ok && parseErr.Context != nil {
		for _, step := range parseErr.Context.Path {
			if step.Command != nil {
				path += " " + step.Command.Name
			}
		}
	}
	return "memx" + path
}

func report(err error) int {
	if err == nil {
		return 0
	}
	if status, ok := errors.AsType[run.ExitError](err); ok {
		return int(status)
	}
	if errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	fmt.Fprintln(os.Stderr, "memx:", display.OneLine(err))
	if errors.Is(err, client.ErrFenced) {
		return exitFenced
	}
	return exitFailure
}

// stopSignals leaves SIGHUP alone under nohup.
func stopSignals() []os.Signal {
	if signal.Ignored(syscall.SIGHUP) {
		return []os.Signal{syscall.SIGINT, syscall.SIGTERM}
	}
	return []os.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP}
}

// everyStopSignal is for commands that tell a first signal from a further one. It fails with
// context.Canceled if one has come already, which the command's context may not show yet.
func (in invocation) everyStopSignal() (<-chan os.Signal, error) {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, stopSignals()...)
	signal.Stop(in.earlySignals) // this waits for the deliveries under way
	if len(in.earlySignals) > 0 {
		return nil, context.Canceled
	}
	return signals, nil
}
