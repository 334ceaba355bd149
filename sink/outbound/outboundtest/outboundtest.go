// Package outboundtest drives sinks from a real shard, for their tests.
package outboundtest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/budget"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline"
	"github.com/ingestd/ingestd/sink/outbound"
)

// Shard is a shard in memory, which runs only for the length of each call.
type Shard struct {
	t       *testing.T
	options pipeline.Options
	Config  *config.Config
}

// Open returns an empty shard.
func Open(t *testing.T, newSink func(*config.Sink, hclog.Logger) outbound.Sink, hcl string) *Shard {
	t.Helper()
	s := &Shard{t: t, options: pipeline.Options{
		FS:      vfs.NewMem(),
		Dir:     "shard",
		Budget:  budget.Of(128 << 20),
		Workers: 1,
		Log:     hclog.NewNullLogger(),
		Now:     time.Now,
		NewSink: newSink,
	}}
	s.Configure(hcl)
	return s
}

// Must ends the test on an error.
func Must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// ErrorContains ends the test unless the error contains words. It also ends it if the error
// contains "secret", to catch a leaked credential.
func ErrorContains(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "secret") {
		t.Fatalf("the error is %v, and should say %q", err, words)
	}
}

// Configure sets the configuration of later calls.
func (s *Shard) Configure(hcl string) {
	s.t.Helper()
	path := filepath.Join(s.t.TempDir(), "ingestd.hcl")
	err := os.WriteFile(path, []byte("data_dir = \"data\"\n"+hcl), 0o600)
	Must(s.t, err)
	s.Config, err = config.Load(path)
	Must(s.t, err)
}

// with opens and configures the shard, calls do, and closes the shard.
func (s *Shard) with(do func(*pipeline.Shard) error) error {
	s.t.Helper()
	shard, err := pipeline.Open(s.options)
	Must(s.t, err)
	defer func() { Must(s.t, shard.Close()) }()
	Must(s.t, shard.Configure(s.Config))
	return do(shard)
}

// Run returns when the pipelines and the sinks have caught up, or with the first error of a sink.
func (s *Shard) Run() error {
	s.t.Helper()
	return s.with(func(shard *pipeline.Shard) error {
		shard.Ingest(true)
		done := make(chan error, 1)
		go func() { done <- shard.Wait(s.t.Context()) }()
		for {
			select {
			case err := <-done:
				return err
			case <-time.After(10 * time.Millisecond):
			}
			status, err := shard.Status()
			Must(s.t, err)
			for _, sink := range status.Sinks {
				if sink.Error != "" {
					return fmt.Errorf("sink %q: %s", sink.Name, sink.Error)
				}
			}
		}
	})
}

// Reset makes a sink start again from a snapshot.
func (s *Shard) Reset(sink string) {
	s.t.Helper()
	Must(s.t, s.with(func(shard *pipeline.Shard) error { return shard.ResetSink(sink) }))
}

// Table returns a table as a sink is given it.
func (s *Shard) Table(name string) (t *outbound.Table) {
	s.t.Helper()
	Must(s.t, s.with(func(shard *pipeline.Shard) error {
		t = outbound.NewTable(shard.Catalog().Table(name))
		return nil
	}))
	return t
}

// SQL runs statements and returns their rows, each as Line writes it.
func (s *Shard) SQL(sql string) []string {
	s.t.Helper()
	var out lines
	Must(s.t, s.with(func(shard *pipeline.Shard) error {
		statements, err := syntax.Parse(sql)
		if err != nil {
			return err
		}
		for _, statement := range statements {
			if err := shard.Exec(s.t.Context(), statement, &out); err != nil {
				return err
			}
		}
		return nil
	}))
	return out
}

// FormatRow formats a row so that different rows never give the same text.
func FormatRow(row []value.Value) string {
	var texts []string
	for _, v := range row {
		if v.IsNull() {
			texts = append(texts, "NULL")
		} else {
			texts = append(texts, fmt.Sprintf("%q", v.String()))
		}
	}
	return strings.Join(texts, " ")
}

// lines collects the rows of a result, each formatted by Line.
type lines []string

func (*lines) Columns([]plan.Column) error { return nil }
func (*lines) Affected(int64) error        { return nil }

func (l *lines) Row(row []value.Value) error {
	*l = append(*l, FormatRow(row))
	return nil
}
