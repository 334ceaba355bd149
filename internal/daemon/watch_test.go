package daemon

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
)

const base = "data_dir = \"data\"\n"

func table(name string) string {
	return "table \"" + name + "\" {\n  column \"id\" { type = \"bigint\" }\n}\n"
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, name, text string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(name), 0o700))
	must(t, os.WriteFile(name, []byte(text), 0o600))
}

// watched is a reloader on the folder conf, which the test polls itself.
type watched struct {
	*testing.T
	reloader
	watcher
	log bytes.Buffer
}

func watch(t *testing.T) *watched {
	c, err := config.Load("conf")
	must(t, err)
	w := &watched{T: t, watcher: watcher{seen: c.Inputs}}
	w.options, w.lastTried = Options{Config: c, Log: NewLogger(config.Log{Level: hclog.Info}, &w.log)}, c.Inputs
	shard, err := openShard(vfs.NewMem(), c, hclog.NewNullLogger())
	must(t, err)
	w.shard = &standalone{Shard: shard}
	t.Cleanup(func() { must(t, w.shard.Close()) })
	must(t, w.shard.Configure(c))
	w.settles("")
	return w
}

func (w *watched) polls(n int, want string) {
	w.Helper()
	for range n {
		w.poll(&w.watcher)
	}
	if got := strings.Join(regexp.MustCompile(`\breloaded\n|reload_failed`).FindAllString(w.log.String(), -1), " "); strings.TrimSpace(got) != want {
		w.Fatalf("want %q, and the log has:\n%s", want, &w.log)
	}
	w.log.Reset()
}

func (w *watched) settles(want string) {
	w.Helper()
	w.polls(20, want)
}

func (w *watched) hasTables(want string) {
	w.Helper()
	status, err := w.shard.Status()
	must(w.T, err)
	var names []string
	for _, table := range status.Tables {
		if !strings.HasPrefix(table.Name, "_") {
			names = append(names, table.Name)
		}
	}
	if got := strings.Join(names, " "); got != want {
		w.Fatalf("the tables are %q, want %q", got, want)
	}
}

func TestWatchFollowsTheFolder(t *testing.T) {
	t.Chdir(t.TempDir())
	write(t, "conf/a.hcl", base+table("a"))
	w := watch(t)

	write(t, "conf/a.hcl", base+table("a"))
	write(t, "conf/.a.hcl", "an editor's")
	write(t, "conf/notes.txt", "no input")
	w.settles("")

	write(t, "conf/b.hcl", table("b"))
	w.settles("reloaded")
	w.hasTables("a b")

	write(t, "conf/b.hcl", "table {")
	w.settles("reload_failed")
	w.hasTables("a b")

	must(t, os.Remove("conf/b.hcl"))
	w.settles("reloaded")
	w.hasTables("a")

	must(t, os.Rename("conf", "away"))
	w.settles("reload_failed")
	must(t, os.Rename("away", "conf"))
	w.settles("reloaded")

	// What a signal has reloaded is not reloaded again.
	write(t, "conf/c.hcl", table("c"))
	must(t, w.reload())
	w.settles("reloaded")
}

func TestWatchWaitsForTheWriter(t *testing.T) {
	t.Chdir(t.TempDir())
	write(t, "conf/a.hcl", base)
	w := watch(t)
	text := base + table("a") + table("b")
	for i := range len(text) {
		write(t, "conf/a.hcl", text[:i])
		w.polls(stablePolls, "")
	}
	write(t, "conf/a.hcl", text)
	w.settles("reloaded")
	w.hasTables("a b")
}

func TestWatchFollowsNamedFiles(t *testing.T) {
	t.Chdir(t.TempDir())
	write(t, "conf/a.hcl", base)
	w := watch(t)

	write(t, "conf/a.hcl", base+`log { level = file("level") }`)
	w.settles("reload_failed")
	write(t, "conf/level", "debug")
	w.settles("reloaded")
	if !w.options.Log.IsDebug() {
		t.Fatal("the level has not changed")
	}

	write(t, "conf/b.hcl", "source \"kafka\" \"k\" {\n  brokers = [\"unused:9092\"]\n  tls { ca_file = \"ca.pem\" }\n}\n")
	w.settles("reload_failed")
	write(t, "conf/ca.pem", "no certificate")
	w.settles("reload_failed")
}

// Kubernetes links each file through ..data, and replaces only that link.
func TestWatchSeesASwappedLink(t *testing.T) {
	t.Chdir(t.TempDir())
	write(t, "conf/..1/a.hcl", base+table("a"))
	must(t, os.Symlink("..1", "conf/..data"))
	must(t, os.Symlink("..data/a.hcl", "conf/a.hcl"))
	w := watch(t)

	write(t, "conf/..2/a.hcl", base+table("b"))
	must(t, os.Symlink("..2", "conf/..next"))
	must(t, os.Rename("conf/..next", "conf/..data"))
	must(t, os.RemoveAll("conf/..1"))
	w.settles("reloaded")
	w.hasTables("b")
}
