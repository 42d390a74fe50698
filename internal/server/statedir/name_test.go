package statedir

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/memx/memx/internal/protocol/wire"
)

func TestWhichNameAServerWithoutOneTakes(t *testing.T) {
	at := func(address, iface, namespace string) Place {
		return Place{Address: address, Interface: iface, Namespace: namespace}
	}
	for what, each := range map[string]struct {
		place   Place
		others  []Place
		key     wire.Key
		running bool // the first server
		empty   bool // both
		want    string
	}{
		"the same place":             {place: at("b", "eth0", "two"), want: "second"},
		"a new address":              {place: at("c", "eth0", "two"), want: "second"},
		"a new namespace too":        {place: at("c", "eth0", "three"), want: "first"},
		"beside one that runs":       {place: at("c", "eth0", "one"), running: true, want: "second"},
		"a new card":                 {place: at("c", "eno1", "one"), want: "first"},
		"another interface":          {place: at("c", "eth1", "one"), others: []Place{at("d", "eth0", "")}, want: "new"},
		"a VLAN":                     {place: at("a", "eth0.5", "one"), others: []Place{at("a", "eth0", "")}, want: "new"},
		"another cluster":            {place: at("c", "eth0", "one"), key: wire.Key{9}, want: "new"},
		"a wrong key":                {place: at("a", "eth0", "one"), key: wire.Key{9}, want: "first"},
		"a clone with nothing saved": {place: at("c", "eth0", "one"), empty: true, want: "new"},
	} {
		config := Config{StateDir: t.TempDir()}
		var claims []Claim
		for i, place := range []Place{at("a", "eth0", "one"), at("b", "eth0", "two")} {
			name, claim := ChooseName(config, place, nil, [][]string{{"first"}, {"first", "second"}}[i])
			claims = append(claims, claim)
			if !each.empty {
				must(t, os.WriteFile(filepath.Join(config.StateDir, name, fileName(1, volumeSuffix)), nil, 0o600))
			}
		}
		for i, claim := range claims {
			if i == 0 && each.running {
				defer claim.Close()
			} else {
				claim.Close()
			}
		}
		config.Key = each.key
		got, claim := ChooseName(config, each.place, each.others, []string{"new"})
		claim.Close()
		if got != each.want {
			t.Errorf("%s: got %q, want %q", what, got, each.want)
		}
	}
}
