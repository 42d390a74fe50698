package main

// stopFlags say what a server does with its pages when it stops.
type stopFlags struct {
	StateDir     string   `default:"/var/lib/memx" placeholder:"DIR" help:"Save what cannot be moved at a stop in DIR/NAME, and serve it again at the next start (default: ${default})."`
	SpillDir     string   `placeholder:"DIR" help:"Save write-back logs in DIR/NAME instead (default: the state directory)."`
	DrainTimeout duration `default:"1m" placeholder:"DURATION" help:"How long SIGTERM may take to move the pages away before it saves the rest; 0 drops them at once (default: ${default})."`
}
