//go:build interop && linux

package interop

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

var seed = flag.Uint64("seed", 1, "the seed of the random transactions")

// patience bounds every wait. It is there to end a hung test, and says nothing of speed.
const patience = 4 * time.Minute

// root holds the binaries and every server's data and log. It is kept if a test fails.
var root string

func TestMain(m *testing.M) {
	var err error
	root, err = os.MkdirTemp("", "ingestd-interop-")
	if err == nil {
		// PostgreSQL may run as another user, who must reach its folder.
		err = os.Chmod(root, 0o711)
	}
	if err != nil {
		panic(err)
	}
	code := m.Run()
	stopProcesses()
	if code == 0 {
		_ = os.RemoveAll(root)
	} else {
		fmt.Println("The logs and the data are kept in", root)
	}
}

// shared is something that the first test to need it makes, for all of them.
type shared[T any] struct {
	once  sync.Once
	value T
	ready bool
}

func (s *shared[T]) get(t *testing.T, create func() T) T {
	t.Helper()
	s.once.Do(func() {
		s.value = create()
		s.ready = true
	})
	if !s.ready {
		t.Fatal("an earlier test could not start what this one needs")
	}
	return s.value
}

var names atomic.Int64

// unique returns a name for a topic, a database or a folder that no other test has.
func unique(stem string) string { return fmt.Sprint(stem, names.Add(1)) }

// byForm chooses between the sizes of the short and the long form.
func byForm(short, long int) int {
	if testing.Short() {
		return short
	}
	return long
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// eventually polls until the attempt returns nil.
func eventually(t *testing.T, what string, attempt func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(200 * time.Millisecond) {
		err := attempt()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s: %v", what, err)
		}
	}
}

func folder(t *testing.T, name string) string {
	t.Helper()
	dir := filepath.Join(root, name)
	check(t, os.Mkdir(dir, 0o700))
	return dir
}

func writeFile(t *testing.T, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// goBuild builds a program at the version that go.mod names, and returns its path.
func goBuild(t *testing.T, name, pkg string) string {
	t.Helper()
	binary := filepath.Join(root, name)
	cmd := exec.Command("go", "build", "-o", binary, pkg)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	start(t, name+"-build", cmd).succeed(t)
	return binary
}

// touchSources makes the test cache depend on the sources of the binary, which
// it would not know of: it sees only the files that this process looks at.
func touchSources(t *testing.T) {
	t.Helper()
	check(t, filepath.WalkDir("..", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != ".." && strings.HasPrefix(entry.Name(), ".") {
			return filepath.SkipDir
		}
		_, _ = os.Stat(path)
		return err
	}))
}
