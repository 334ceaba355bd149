package durable

import (
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func TestMkdirAllSyncsWhatAKilledProcessLeft(t *testing.T) {
	for _, left := range []string{"a", "a/b", "a/b/c"} {
		fs := vfs.NewCrashableMem()
		if err := MkdirAll(fs, fs.PathDir(left)); err != nil {
			t.Fatal(err)
		}
		if err := fs.MkdirAll(left, 0o700); err != nil {
			t.Fatal(err)
		}
		if err := MkdirAll(fs, "a/b/c"); err != nil {
			t.Fatal(err)
		}
		if _, err := fs.CrashClone(vfs.CrashCloneCfg{}).Stat("a/b/c"); err != nil {
			t.Errorf("with %s left unsynced, a power cut lost the directory: %v", left, err)
		}
	}
}
