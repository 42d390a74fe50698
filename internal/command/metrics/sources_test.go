package metrics

import (
	"slices"
	"testing"

	"github.com/memx/memx/server"
)

func TestVolumesOfOneNameGiveOneSeries(t *testing.T) {
	volumes := []server.VolumeHealth{
		{Name: "a", State: "healthy"}, {Name: "a", State: "unavailable"}, {Name: "a", State: "degraded"}, {Name: "b", State: "healthy"},
	}
	if got := worstOfEachName(volumes); !slices.Equal(got, []server.VolumeHealth{volumes[1], volumes[3]}) {
		t.Errorf("got %+v", got)
	}
}
