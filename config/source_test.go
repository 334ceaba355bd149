package config

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/cockroachdb/datadriven"
)

func TestDiagnosticsInSources(t *testing.T) {
	path, err := filepath.Abs("testdata/sources")
	if err != nil {
		t.Fatal(err)
	}
	t.Chdir(t.TempDir())
	datadriven.RunTest(t, path, func(t *testing.T, d *datadriven.TestData) string {
		c, err := loadText(t, "source \"kafka\" \"main\" {\n"+d.Input+"\nbrokers = [\"localhost:9092\"]\n}\n"+declared)
		if err != nil {
			return err.Error()
		}
		return strings.Join(append(c.Warnings, "ok"), "\n")
	})
}
