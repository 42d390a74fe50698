package steward

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// rowsThatFit places rows one by one on the servers with the most room, which is optimal.
func rowsThatFit(shares []int64, width int) (rows int64) {
	for left := slices.Clone(shares); ; rows++ {
		slices.Sort(left)
		for i := len(left) - width; i < len(left); i++ {
			if left[i] <= 0 {
				return rows
			}
			left[i]--
		}
	}
}

func TestColumnDepthIsWhatPlacementCanReach(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		shares := make([]int64, 1+random.IntN(7))
		width := 1 + random.IntN(len(shares))
		for i := range shares {
			shares[i] = random.Int64N(60) - 5 // a server may hold more than it admits
		}
		for i := range random.IntN(width) {
			shares[i] = Unlimited
		}
		want := rowsThatFit(shares, width)
		if got := columnDepth(slices.Clone(shares), width); got != want {
			t.Fatalf("%d columns on %v: got %d, want %d", width, shares, got, want)
		}
	}
	if got := columnDepth([]int64{0, Unlimited, Unlimited}, 2); got != Unlimited {
		t.Errorf("enough servers without a limit: got %d", got)
	}
}
