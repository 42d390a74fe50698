// Package metrics serves a process's servers and volumes to Prometheus.
package metrics

import (
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/memx/memx/internal/host/inherit"
)

const (
	// These bound what strangers can make a process hold, which may be serving swap.
	maxConnections = 8
	maxScrapes     = 2
	maxHeaderBytes = 16 << 10
	patience       = 5 * time.Second
)

// Endpoint is an HTTP server. Its methods do nothing on nil.
type Endpoint struct {
	registry *prometheus.Registry
	server   *http.Server
	listener net.Listener
	done     chan struct{}
}

// Listen serves /metrics at an address such as :9585. For "" it returns nil.
func Listen(address string) (*Endpoint, error) {
	if address == "" {
		return nil, nil
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("cannot serve metrics: %w; give --metrics a free address and port, like 127.0.0.1:9585", err)
	}
	return serve(listener), nil
}

// Inherit is Listen on a copy of the listener that the last program had.
func Inherit(descriptor int) (*Endpoint, error) {
	file, err := inherit.CopyFile(descriptor, "the metrics listener")
	if err != nil {
		return nil, err
	}
	defer file.Close()
	listener, err := net.FileListener(file)
	if err != nil {
		return nil, fmt.Errorf("cannot serve metrics: %w", err)
	}
	return serve(listener), nil
}

func serve(listener net.Listener) *Endpoint {
	e, mux := &Endpoint{listener: listener, registry: prometheus.NewRegistry(), done: make(chan struct{})}, http.NewServeMux()
	// A compressor takes a megabyte.
	mux.Handle("GET /metrics", promhttp.HandlerFor(e.registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes, DisableCompression: true}))
	e.server = &http.Server{Handler: mux, ReadHeaderTimeout: patience, ReadTimeout: patience, WriteTimeout: patience, MaxHeaderBytes: maxHeaderBytes}
	go func() {
		defer close(e.done)
		_ = e.server.Serve(netutil.LimitListener(listener, maxConnections)) // it retries whatever can pass
	}()
	return e
}

// Descriptor returns the listener's, which lasts until Close, or else -1.
func (e *Endpoint) Descriptor() int {
	descriptor := -1
	if e == nil {
		return descriptor
	}
	if raw, err := e.listener.(*net.TCPListener).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { descriptor = int(fd) })
	}
	return descriptor
}

func (e *Endpoint) Close() {
	if e != nil {
		_ = e.server.Close() // a scrape that is cut short loses nothing
		<-e.done
	}
}

// source is a prometheus.Collector whose metrics all have one label in common. It describes none
// in advance, since a volume may have none for a while.
type source struct {
	subsystem, name string
	gather          func(s sink)
}

func (source) Describe(chan<- *prometheus.Desc)       {}
func (s source) Collect(out chan<- prometheus.Metric) { s.gather(sink{s, out}) }

func (e *Endpoint) add(s source) {
	if e != nil {
		e.registry.MustRegister(s)
	}
}

type sink struct {
	source
	out chan<- prometheus.Metric
}

// describe takes further labels as pairs of name and value.
func (s sink) describe(name, help string, pairs []string) *prometheus.Desc {
	labels := prometheus.Labels{s.subsystem: s.name}
	for ; len(pairs) > 0; pairs = pairs[2:] {
		labels[pairs[0]] = pairs[1]
	}
	return prometheus.NewDesc(prometheus.BuildFQName("memx", s.subsystem, name), help, nil, labels)
}

func (s sink) gauge(name, help string, value int64, pairs ...string) {
	s.out <- prometheus.MustNewConstMetric(s.describe(name, help, pairs), prometheus.GaugeValue, float64(value))
}

func (s sink) counter(name, help string, value uint64, pairs ...string) {
	s.out <- prometheus.MustNewConstMetric(s.describe(name, help, pairs), prometheus.CounterValue, float64(value))
}

// state gives 1 to the one of some states that holds, and 0 to the others.
func (s sink) state(current string, states ...string) {
	for _, state := range states {
		var holds int64
		if state == current {
			holds = 1
		}
		s.gauge("state", "1 for the present state.", holds, "state", state)
	}
}
