//go:build long

package e2e

import (
	"os"
	"testing"
)

func TestLongTheFirstReleaseDoesNotTakeOver(t *testing.T) {
	c := newCluster(t, clusterConfig{})
	s := c.addInstalled(`capacity = "64M"`)
	d, data := c.client.attach("v", "--size=8M", "--redundancy=1+0"), randomBytes(1, 4*mib)
	d.write(data, 0)
	old, err := os.ReadFile(oldBinary(t))
	must(t, err)
	s.install(old)
	s.expectRefusal("a release that cannot take a server over")
	d.expect(data, 0)
	s.upgrade()
	d.expect(data, 0)
}
