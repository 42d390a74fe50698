package main

// stopFlags say what a server does with its pages when it stops.
type stopFlags struct {
	StateDir     string   `default:"/var/lib/memx" placeholder:"DIR" help:"Where a server that stops saves its pages, in DIR/NAME (default: ${default})."`
	SpillDir     string   `placeholder:"DIR" help:"Save the write-back logs of writers that vanished here, and serve them again after a restart (default: keep them in memory)."`
	DrainTimeout duration `default:"1m" placeholder:"DURATION" help:"How long SIGTERM may take to move the pages away; 0 drops them at once (default: ${default})."`
}
