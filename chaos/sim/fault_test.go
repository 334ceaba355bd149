package sim

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"strings"
	"syscall"
)

// fault fails one operation, or as a full disk all that need room from then on. A nil fault fails none.
type fault struct {
	kind op
	full bool
	// It fails an operation on a path that contains place, after letting spared of them through.
	place    string
	spared   int
	injected string
}

// newFault spares up to about 1<<scale operations.
func newFault(rng *rand.Rand, scale int) *fault {
	f := &fault{
		kind:  oneOf(rng, opWrite, opWrite, opWrite, opRename, opSync, opSync, opSync, opRename, opCreate, opLink, opRemove),
		place: oneOf(rng, "", "", "wal", "store"), spared: rng.IntN(1 << rng.IntN(scale+1)),
	}
	if f.kind == opWrite || f.kind == opSync {
		f.place = oneOf(rng, f.place, f.place, ".wal", "MANIFEST")
	}
	if f.kind == opRename {
		f.spared /= 8 // there are few
	}
	f.full = f.kind == opWrite && rng.IntN(2) == 0
	return f
}

func (f *fault) inject(kind op, path string) error {
	switch {
	case f == nil:
		return nil
	case f.injected == "" && kind == f.kind && strings.Contains(path, f.place):
		f.spared--
		if f.spared >= 0 {
			return nil
		}
		f.injected = path
	case f.injected == "" || !f.full || kind == opSync || kind == opRemove:
		return nil
	}
	if f.full {
		return &fs.PathError{Op: string(kind), Path: path, Err: syscall.ENOSPC}
	}
	return &fs.PathError{Op: string(kind), Path: path, Err: syscall.EIO}
}

func (f *fault) wasInjected() bool { return f != nil && f.injected != "" }

func (f *fault) name() string {
	if f.full {
		return "a full disk"
	}
	return "a failed " + string(f.kind)
}

func (f *fault) String() string {
	if !f.wasInjected() {
		return ""
	}
	return fmt.Sprintf("\n  %s at %s", f.name(), f.injected)
}
