// Package ruletest runs the cases that a user keeps beside a configuration:
// sample events go through the real engine, on a store in memory, and the tables
// are compared with expected rows.
package ruletest

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/suggest"
)

// The names of a case's files.
const (
	setupFile      = "setup.sql"
	eventsSuffix   = ".events.jsonl"
	expectedSuffix = ".expected.jsonl"
)

// maxFileBytes bounds the files that are read whole, which events are not.
const maxFileBytes = 64 << 20

// Case is one folder of events and expected rows.
type Case struct {
	Name string

	config *config.Config
	dir    string
}

// Find returns the named cases of a configuration, or all of them if none is named.
func Find(c *config.Config, names []string) ([]*Case, error) {
	dir := testsDir(c)
	entries, err := visibleEntries(dir)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	if len(entries) == 0 {
		return nil, fmt.Errorf("there is no case in %s. Make a folder there that holds PIPELINE%s and TABLE%s", dir, eventsSuffix, expectedSuffix)
	}
	for _, entry := range entries {
		path := filepath.Join(dir, entry)
		if info, err := os.Stat(path); err != nil {
			return nil, err
		} else if !info.IsDir() {
			return nil, fmt.Errorf("%s is in no case. Move it to a folder such as %s", path, filepath.Join(dir, "basic"))
		}
	}
	if len(names) == 0 {
		names = entries
	}
	var cases []*Case
	for _, name := range names {
		name = filepath.Base(name) // a shell completes it as tests/NAME/
		if !slices.Contains(entries, name) {
			return nil, fmt.Errorf("there is no case %q in %s. %s", name, dir, suggest.Name(name, entries))
		}
		cases = append(cases, &Case{Name: name, config: c, dir: filepath.Join(dir, name)})
	}
	return cases, nil
}

// testsDir returns a path that is short where it can be, since messages quote it.
func testsDir(c *config.Config) string {
	dir := c.Path
	if info, err := os.Stat(dir); err == nil && !info.IsDir() {
		dir = filepath.Dir(dir)
	}
	if here, err := os.Getwd(); err == nil {
		if relative, err := filepath.Rel(here, dir); err == nil && filepath.IsLocal(relative) {
			dir = relative
		}
	}
	return filepath.Join(dir, "tests")
}

// visibleEntries leaves out the hidden files that editors and file managers leave behind.
func visibleEntries(dir string) (names []string, err error) {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		if !strings.HasPrefix(e.Name(), ".") {
			names = append(names, e.Name())
		}
	}
	return names, err
}

// contents is what a case has files for.
type contents struct {
	setup bool
	// pipelines are in the configuration's order.
	pipelines []*config.Pipeline
	tables    []string
}

func (c *Case) path(file string) string { return filepath.Join(c.dir, file) }

// contents refuses every file that it would not read, so that a misspelt name cannot make a case pass.
func (c *Case) contents(tables []string) (contents, error) {
	files, err := visibleEntries(c.dir)
	if err != nil {
		return contents{}, err
	}
	found := contents{setup: slices.Contains(files, setupFile)}
	var pipelines []string
	known := []string{setupFile}
	for _, p := range c.config.Pipelines {
		pipelines = append(pipelines, p.Name)
		known = append(known, p.Name+eventsSuffix)
		if slices.Contains(files, p.Name+eventsSuffix) {
			found.pipelines = append(found.pipelines, p)
		}
	}
	for _, table := range tables {
		known = append(known, table+expectedSuffix)
		if slices.Contains(files, table+expectedSuffix) {
			found.tables = append(found.tables, table)
		}
	}
	for _, file := range files {
		if slices.Contains(known, file) {
			continue
		}
		problem := "a case has no use for this file. " + suggest.Name(file, known)
		if name, ok := strings.CutSuffix(file, eventsSuffix); ok {
			problem = fmt.Sprintf("there is no pipeline %q. %s", name, suggest.Name(name, pipelines))
		} else if name, ok := strings.CutSuffix(file, expectedSuffix); ok {
			problem = fmt.Sprintf("there is no table %q. %s", name, suggest.Name(name, tables))
		}
		err = errors.Join(err, fmt.Errorf("%s: %s", c.path(file), problem))
	}
	if err == nil && !found.setup && found.pipelines == nil {
		err = fmt.Errorf("%s: the case has nothing to run. Add PIPELINE%s or %s", c.dir, eventsSuffix, setupFile)
	}
	return found, err
}

func (f contents) expectsDeadLetters() bool { return slices.Contains(f.tables, catalog.DeadLetters) }

var plainNewlines = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// readText returns a file with plain newlines and no byte order mark, and as UTF-8 if it had that of UTF-16.
func readText(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), maxFileBytes+1))
	if len(text) > maxFileBytes {
		err = fmt.Errorf("%s is larger than the limit of %d MiB", path, maxFileBytes>>20)
	}
	return plainNewlines.Replace(string(text)), errors.Join(err, file.Close())
}
