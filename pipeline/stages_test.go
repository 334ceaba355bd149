package pipeline

import (
	"go/build"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// listedStages returns the folders that the package comment lists, in its order.
func listedStages(t *testing.T) (stages []string) {
	file, err := parser.ParseFile(token.NewFileSet(), "shard.go", nil, parser.PackageClauseOnly|parser.ParseComments)
	if err != nil {
		t.Fatal(err)
	}
	for _, line := range regexp.MustCompile(`(?m)^\t(\S+)`).FindAllStringSubmatch(file.Doc.Text(), -1) {
		stages = append(stages, line[1])
	}
	return stages
}

func TestEachStageIsListedAndImportsOnlyEarlierOnes(t *testing.T) {
	stages := listedStages(t)
	var folders []string
	err := filepath.WalkDir(".", func(path string, entry fs.DirEntry, err error) error {
		if folder := filepath.ToSlash(filepath.Dir(path)); err == nil && strings.HasSuffix(entry.Name(), ".go") {
			folders = append(folders, folder)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	slices.Sort(folders)
	for _, folder := range slices.Compact(folders) {
		if folder != "." && folder != "internal/stagetest" && !slices.Contains(stages, folder) {
			t.Errorf("%s is missing from the list in shard.go", folder)
		}
	}
	for at, stage := range stages {
		found, err := build.ImportDir(stage, 0)
		if err != nil {
			t.Fatal(err)
		}
		for _, path := range found.Imports {
			imported, isStage := strings.CutPrefix(path, "github.com/ingestd/ingestd/pipeline/")
			if isStage && !slices.Contains(stages[:at], imported) {
				t.Errorf("%s imports %s, which shard.go does not list before it", stage, imported)
			}
		}
	}
}
