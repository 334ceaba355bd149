package config

import (
	"testing"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

func TestTheDefaultMemoryFitsAContainer(t *testing.T) {
	for limit, want := range map[uint64]int64{64 << 20: minMemory, 300 << 20: 270 << 20, 8 << 30: defaultMemory} {
		if got := defaultMemoryWithin(limit, nil); got != want {
			t.Errorf("a limit of %d gives %d", limit, got)
		}
	}
	if got := defaultMemoryWithin(0, memlimit.ErrNoLimit); got != defaultMemory {
		t.Errorf("no limit gives %d", got)
	}
}
