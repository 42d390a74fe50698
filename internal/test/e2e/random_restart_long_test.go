//go:build long

package e2e

import "testing"

func TestLongRandomRestartsLoseNothing(t *testing.T) {
	// Every code meets each pair of a spare and a link speed. A short timeout cuts half of the drains off.
	var stream uint64
	for i, code := range []restartCase{{k: 1, m: 1}, {k: 2}, {k: 4, m: 1}} {
		for spares := range 2 {
			for j, slowLinks := range []bool{false, true} {
				test := restartCase{k: code.k, m: code.m, spares: spares, slowLinks: slowLinks, steps: 8}
				if (i+spares+j)%2 == 0 {
					test.drainTimeout = "100ms"
				}
				stream++
				t.Run(test.String(), func(t *testing.T) { test.run(t, stream) })
			}
		}
	}
}
