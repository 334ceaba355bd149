package config

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"path/filepath"
)

// Inputs records the files that a configuration was read from, with a digest of each: the HCL, and
// everything that it refers to, such as certificates. It compares content, not modification times,
// so it notices when a symbolic link is retargeted. A file that cannot be read is recorded too.
type Inputs struct {
	path string
	// listed is the names of the HCL files, joined.
	listed  string
	digests map[string][sha256.Size]byte
}

func newInputs(path string) *Inputs {
	return &Inputs{path: path, digests: map[string][sha256.Size]byte{}}
}

// Reread rereads the same files, without parsing them.
func (in *Inputs) Reread() *Inputs {
	now := newInputs(in.path)
	_, _, _ = now.list() // the outcome is recorded, error or not
	for name := range in.digests {
		_, _ = now.read(name)
	}
	return now
}

// Equal reports whether both are of the same files with the same content.
func (in *Inputs) Equal(other *Inputs) bool {
	return in.listed == other.listed && maps.Equal(in.digests, other.digests)
}

func (in *Inputs) list() (names []string, dir string, err error) {
	names, dir, err = listFiles(in.path)
	for _, name := range names {
		in.listed += "/" + filepath.Base(name)
	}
	return names, dir, err
}

func (in *Inputs) read(name string) ([]byte, error) {
	text, err := readText(name)
	// Key by the absolute path, so that it does not matter how the configuration's path was
	// spelled.
	if abs, err := filepath.Abs(name); err == nil {
		name = abs
	}
	in.digests[name] = sha256.Sum256(fmt.Appendf(nil, "%t %s", err == nil, text))
	return text, err
}
