package e2e

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

func expectEqual(what string, got, want int64) error {
	if got != want {
		return fmt.Errorf("%s: got %d, want %d", what, got, want)
	}
	return nil
}

// scrape asks the metrics endpoint of a process on the host.
func (h *host) scrape() string {
	h.t.Helper()
	var conn net.Conn
	must(h.t, h.Do(func() (err error) {
		conn, err = net.Dial("tcp", "127.0.0.1:9585")
		return err
	}))
	defer conn.Close()
	_, _ = io.WriteString(conn, "GET /metrics HTTP/1.0\r\n\r\n")
	reply, err := io.ReadAll(conn)
	must(h.t, err)
	return string(reply)
}

func (h *host) awaitMetric(series string, passes func(value float64) bool) {
	h.t.Helper()
	eventually(h.t, func() error {
		text := h.scrape()
		_, rest, _ := strings.Cut(text, "\n"+series+" ")
		line, _, _ := strings.Cut(rest, "\n")
		if value, err := strconv.ParseFloat(line, 64); err != nil || !passes(value) {
			return fmt.Errorf("%s is %q in:\n%.3000s", series, line, text)
		}
		return nil
	})
}

func is(want float64) func(float64) bool { return func(got float64) bool { return got == want } }
func positive(value float64) bool        { return value > 0 }

func TestMetricsAndTopShowTheLoadAndAFailure(t *testing.T) {
	t.Parallel()
	const address = "--metrics=127.0.0.1:9585"
	c := newCluster(t, clusterConfig{servers: 1})
	s := c.addServer(address).host
	d := c.client.attach("v", "--size=8M", address, "--io-timeout=1s")
	c.client.run("attach", "w", "--size=8M", address).refuses("metrics", "free address")
	d.write(randomBytes(1, 8*mib), 0)
	c.client.awaitMetric(`memx_volume_bytes_total{op="write",volume="v"}`, is(8*mib))
	c.client.awaitMetric(`memx_volume_state{state="healthy",volume="v"}`, is(1))
	s.awaitMetric(`memx_server_used_bytes{server="s2"}`, is(8*mib))

	must(t, c.lab.SetLoss(2))
	load := d.launchFio(8*mib, "--loops=10000")
	number := `[1-9][0-9.]*[a-z]*`
	busy := regexp.MustCompile(`(?ms)^v +healthy +1\+1 +8MiB +` + strings.Repeat(number+` +`, 4) + number + `$.*^s2 +serving +tc +1GiB +0% +1.0x +` + number + ` +` + number)
	eventually(t, func() error {
		if view := c.client.run("top", "--count=1").succeeds(); !busy.MatchString(view) {
			return fmt.Errorf("top shows:\n%s", view)
		}
		return nil
	})
	c.client.awaitMetric(`memx_volume_retransmits_total{volume="v"}`, positive)
	s.awaitMetric(`memx_server_requests_total{op="read",path="kernel",server="s2"}`, positive)

	s.awaitMetric(`memx_server_volume_repair_blocked{server="s2",volume="v"}`, is(0))
	known := c.client.scrape() + s.scrape()
	rules, err := os.ReadFile(moduleRoot + "/packaging/prometheus/alerts.yml")
	must(t, err)
	for _, name := range regexp.MustCompile(`memx_\w+`).FindAllString(string(rules), -1) {
		if !strings.Contains(known, "\n"+name+"{") {
			t.Errorf("an alert needs %s", name)
		}
	}
	manual, err := os.ReadFile(moduleRoot + "/docs/operations.md")
	must(t, err)
	for _, match := range regexp.MustCompile(`# TYPE memx_(?:server|volume)_(\w+)`).FindAllStringSubmatch(known, -1) {
		if !strings.Contains(string(manual), "`"+match[1]+"`") {
			t.Errorf("the manual lacks %s", match[0])
		}
	}

	top := c.client.run("top")
	top.awaitOutput(&top.stdout, "s1")
	c.servers[0].kill()
	top.awaitOutput(&top.stdout, "gone")
	top.stop()
	c.client.awaitMetric(`memx_volume_groups{state="degraded",volume="v"}`, is(8))
	c.servers[1].kill()
	_, _, _ = load()
	c.client.awaitMetric(`memx_volume_state{state="unavailable",volume="v"}`, is(1))
}

func TestTheDissectorReadsACapture(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterConfig{servers: 2, mtu: 9000})
	recorder := c.client.tap()
	d, data := c.client.attach("scratch", "--size=8M"), randomBytes(1, 64*kib)
	d.write(data, mib+5*pageBytes)
	d.expect(data, mib+5*pageBytes)
	c.client.status()
	d.stop()
	frames, capture := recorder.take(c.client), filepath.Join(c.dir, "capture")
	must(t, os.WriteFile(capture, pcap(append(frames, frames[0][:40])), 0o600))

	fields := []string{"-X", "lua_script:" + moduleRoot + "/packaging/wireshark/rmap.lua", "-r", capture, "-T", "fields"}
	for _, field := range []string{"_ws.col.Info", "rmap.server.name", "rmap.open.name", "rmap.volume.name", "rmap.close.keep", "rmap.flags.committed", "_ws.expert.message", "rmap.data"} {
		fields = append(fields, "-e", field)
	}
	output := tool(t, "tshark", fields...)
	for _, pattern := range []string{
		`^Announce reply\ts2\t`, `^Connect reply\ts1\t`, `^Open\t\tscratch\t`, `^List reply\t\t\tscratch\t`, `^Close\t\t\t\t1\t`,
		fmt.Sprintf(`^Write 1/5 \[0\+4096\].*\t%x`, data[:8]), `^Write reply 1/5 .*\t(1|True)`, `^Read 1/\d+ \[0\+4096\]; Read 1/`, `^malformed\t.*Not a whole message`,
	} {
		if !regexp.MustCompile("(?m)" + pattern).MatchString(output) {
			t.Errorf("no frame matches %s", pattern)
		}
	}
	if strings.Count(output, "malformed") != 1 || strings.Contains(output, "Lua") {
		t.Errorf("tshark says:\n%.3000s", output)
	}
}
