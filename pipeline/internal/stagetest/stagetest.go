// Package stagetest is the setup that the tests of the pipeline's stages share.
package stagetest

import (
	"errors"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/budget"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/schema"
)

// Table declares table "t", with more settings.
func Table(settings string) string {
	return `table "t" {
  column "id" { type = "bigint" }
  column "note" { type = "text" }
  primary_key = ["id"]
` + settings + "\n}\n"
}

// Pipeline declares pipeline "p", which reads the file "in", with more settings.
func Pipeline(format, settings string) string {
	return `pipeline "p" {
  source = "files"
  topics = ["in"]
  format = "` + format + "\"\n" + settings + "\n}\n"
}

// Copy declares table "t", and pipeline "p" that copies plain JSON into it.
func Copy(settings string) string { return Table("") + Pipeline("json", "table = \"t\"\n"+settings) }

// Start is the time on a new rig's clock.
var Start = time.Date(2026, 1, 31, 8, 0, 0, 0, time.UTC)

// Rig is an engine on a file system in memory, with a clock that only the test moves.
type Rig struct {
	*commit.Engine
	Memory *vfs.MemFS
	Events *Log
	// Config is the last that Configure has applied.
	Config *config.Config

	t       *testing.T
	dir     string
	elapsed atomic.Int64
}

// New returns a rig that runs the tasks under a configuration.
func New(t *testing.T, hcl string, tasks ...commit.Task) *Rig {
	t.Helper()
	r := Open(t)
	r.Run(tasks...)
	r.Configure(hcl)
	return r
}

// Open returns a rig whose applier has yet to run.
func Open(t *testing.T) *Rig {
	t.Helper()
	r := &Rig{Memory: vfs.NewCrashableMem(), Events: newLog(), t: t, dir: t.TempDir()}
	r.open()
	t.Cleanup(func() {
		if r.Engine != nil {
			Must(t, r.Close())
		}
	})
	return r
}

func (r *Rig) open() {
	r.t.Helper()
	var err error
	r.Engine, err = commit.Open(commit.Options{
		FS:      r.Memory,
		Dir:     "data",
		Budget:  budget.Of(128 << 20),
		Workers: 2,
		Log:     hclog.New(&hclog.LoggerOptions{Output: r.Events, JSONFormat: true}),
		Now:     func() time.Time { return Start.Add(time.Duration(r.elapsed.Load())) },
	})
	Must(r.t, err)
}

// Run starts the applier.
func (r *Rig) Run(tasks ...commit.Task) {
	r.t.Helper()
	Must(r.t, r.Start(func() uint64 { return math.MaxUint64 }, tasks...))
}

// Crash loses all that has not been synced, and runs a new engine on the rest.
func (r *Rig) Crash(tasks ...commit.Task) {
	r.t.Helper()
	r.Memory = r.Memory.CrashClone(vfs.CrashCloneCfg{})
	Must(r.t, r.Close())
	r.open()
	r.Run(tasks...)
}

// SetClock sets the clock to so long after Start.
func (r *Rig) SetClock(elapsed time.Duration) { r.elapsed.Store(int64(elapsed)) }

// WriteFile writes a file beside the configuration, where the source "files" finds it.
func (r *Rig) WriteFile(name, content string) {
	r.t.Helper()
	Must(r.t, os.WriteFile(filepath.Join(r.dir, name), []byte(content), 0o600))
}

// AppendFile adds to a file that WriteFile has made.
func (r *Rig) AppendFile(name, content string) {
	r.t.Helper()
	f, err := os.OpenFile(filepath.Join(r.dir, name), os.O_APPEND|os.O_WRONLY, 0)
	Must(r.t, err)
	_, err = f.WriteString(content)
	Must(r.t, errors.Join(err, f.Close()))
}

// Load reads a configuration. It gets a data_dir, and unless it has a source, a file source named "files".
func (r *Rig) Load(hcl string) *config.Config {
	r.t.Helper()
	if !strings.Contains(hcl, `source "`) {
		hcl += "\nsource \"file\" \"files\" {}"
	}
	r.WriteFile("ingestd.hcl", hcl+"\ndata_dir = \"data\"\n")
	c, err := config.Load(filepath.Join(r.dir, "ingestd.hcl"))
	Must(r.t, err)
	return c
}

// Configure commits the catalog of a configuration.
func (r *Rig) Configure(hcl string) {
	r.t.Helper()
	r.Config = r.Load(hcl)
	r.Commit(func(tx *commit.Tx) error {
		change, err := schema.Evolve(r.Engine, r.Config, tx.Catalog(), tx)
		if err != nil {
			return err
		}
		return tx.ChangeCatalog(change)
	})
}

// Commit runs a job that must succeed.
func (r *Rig) Commit(job func(*commit.Tx) error) {
	r.t.Helper()
	Must(r.t, r.Do(job))
}

// Until returns once a condition holds. It is checked at once and after each commit.
func (r *Rig) Until(condition func() bool) {
	r.t.Helper()
	Must(r.t, r.Await(r.t.Context(), func() error {
		if !condition() {
			return commit.ErrWait
		}
		return nil
	}))
}

// Must ends the test on an error.
func Must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Equal fails the test unless two values are deeply equal.
func Equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

// Is fails the test unless an error is or wraps another.
func Is(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("the error is %v, want %v", err, want)
	}
}

// Says fails the test unless an error has the words.
func Says(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("the error is %v, and should say %q", err, words)
	}
}
