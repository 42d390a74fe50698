//go:build long

package e2e

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"testing"
)

var (
	helpCommand = regexp.MustCompile(`(?m)^  ([a-z]+(?: [a-z]+)?)  +\S`)
	helpFlag    = regexp.MustCompile(`(?m)^  (?:-\w, |    )(--[a-z-]+=?)`)
	helpEnv     = regexp.MustCompile(`\$MEMX_\w+`)
	// A line of the bash completion that lists the values of a flag.
	completedFlag = regexp.MustCompile(`"memx ([a-z ]+):(--[a-z-]+)"\) choices="(.+)"`)
)

// commandLine returns every command's flags, with whether they take a value, their variables and their choices.
func (h *host) commandLine() map[string]bool {
	h.t.Helper()
	found := map[string]bool{}
	_, commands, _ := strings.Cut(h.run("--help").succeeds(), "Commands:")
	for _, command := range helpCommand.FindAllStringSubmatch(commands, -1) {
		help := h.run(append(strings.Fields(command[1]), "--help")...).succeeds()
		for _, flag := range helpFlag.FindAllStringSubmatch(help, -1) {
			found[command[1]+" "+flag[1]] = true
		}
		for _, variable := range helpEnv.FindAllString(help, -1) {
			found[command[1]+" "+variable] = true
		}
	}
	for _, flag := range completedFlag.FindAllStringSubmatch(h.run("generate", "bash").succeeds(), -1) {
		for choice := range strings.FieldsSeq(flag[3]) {
			found[flag[1]+" "+flag[2]+"="+choice] = true
		}
	}
	return found
}

func TestLongCompatibleFlags(t *testing.T) {
	c := newCluster(t, clusterConfig{})
	old := c.addHostWith(oldBinary(t)).commandLine()
	for _, sample := range []string{"server --spill-dir=", "volume rm --force", "attach $MEMX_SIZE", "server --datapath=xdp"} {
		if !old[sample] {
			t.Errorf("the old release's help was misread: %q was not found", sample)
		}
	}
	expectAllKept(t, "flags", old, c.client.commandLine(), 300)
}

// addJSONFields adds the path and the type of every value in a decoded document.
func addJSONFields(fields map[string]bool, path string, value any) {
	fields[fmt.Sprintf("%s %T", path, value)] = true
	switch value := value.(type) {
	case map[string]any:
		for name, field := range value {
			addJSONFields(fields, path+"."+name, field)
		}
	case []any:
		for _, element := range value {
			addJSONFields(fields, path+"[]", element)
		}
	}
}

// addSeries adds each metric's type, and each series with its labels.
func addSeries(series map[string]bool, scraped string) {
	for line := range strings.Lines(scraped) {
		if strings.HasPrefix(line, "# TYPE memx_") {
			series[strings.TrimSpace(line)] = true
		} else if strings.HasPrefix(line, "memx_") {
			series[line[:strings.LastIndex(line, " ")]] = true
		}
	}
}

// observeRelease runs a small cluster of one release, and returns what scripts and dashboards see of it.
func observeRelease(t *testing.T, program string) (fields, series map[string]bool) {
	const metrics = "--metrics=127.0.0.1:9585"
	c := newCluster(t, clusterConfig{servers: 1, datapath: "tc", program: program})
	s := c.addServer(metrics)
	c.client.attach("v", "--size=8M", metrics).write(randomBytes(1, mib), 0)

	fields, series = map[string]bool{}, map[string]bool{}
	for _, args := range [][]string{{"status"}, {"doctor"}, {"bench", "--size=4M", "--time=20ms"}} {
		var document any
		must(t, json.Unmarshal([]byte(c.client.run(append(args, "--json")...).succeeds()), &document))
		addJSONFields(fields, args[0], document)
	}
	addSeries(series, s.host.scrape())
	addSeries(series, c.client.scrape())
	return fields, series
}

func TestLongCompatibleJSONAndMetrics(t *testing.T) {
	oldFields, oldSeries := observeRelease(t, oldBinary(t))
	fields, series := observeRelease(t, binary)
	expectAllKept(t, "JSON fields", oldFields, fields, 50)
	expectAllKept(t, "metrics", oldSeries, series, 60)
}
