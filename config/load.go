package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/function"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/ingestd/ingestd/internal/catalog"
)

// maxFileBytes bounds a configuration file, and a file that file() reads.
const maxFileBytes = 16 << 20

// heredocStart matches trailing whitespace after a heredoc opener such as <<-SQL. HCL rejects it,
// and it is invisible in an editor.
var heredocStart = regexp.MustCompile(`(?m)(=[ \t]*<<-?\w+)[ \t]+$`)

// Load reads a file, or all the .hcl files of a directory. Every error is an *Error, which holds
// all the diagnostics.
func Load(path string) (*Config, error) {
	c, _, err := Read(path)
	return c, err
}

// Read is like Load, but also returns the files that it read, even if they have errors.
func Read(path string) (*Config, *Inputs, error) {
	inputs := newInputs(path)
	c, err := load(inputs)
	return c, inputs, err
}

func load(inputs *Inputs) (*Config, error) {
	path := inputs.path
	abs, err := filepath.Abs(path)
	if err != nil {
		return nil, unreadable(err)
	}
	names, dir, err := inputs.list()
	if err != nil {
		return nil, unreadable(err)
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, unreadable(err)
	}
	d := &decoder{
		config: &Config{
			Path:    abs,
			Inputs:  inputs,
			Catalog: new(catalog.Catalog),
			files:   map[string]*hcl.File{},
			places:  map[catalog.Place]hcl.Range{},
		},
		dir:     dir,
		context: &hcl.EvalContext{Functions: functions(dir, inputs)},
	}
	var files []*hcl.File
	for _, name := range names {
		text, err := inputs.read(name)
		if err != nil {
			return nil, unreadable(err)
		}
		text = heredocStart.ReplaceAll(text, []byte("$1"))
		file, diagnostics := hclsyntax.ParseConfig(text, name, hcl.InitialPos)
		d.config.files[name] = file
		d.diagnostics = append(d.diagnostics, diagnostics...)
		files = append(files, file)
	}
	if !d.diagnostics.HasErrors() {
		d.root(hcl.MergeFiles(files), files[0].Body.MissingItemRange())
	}
	if d.diagnostics.HasErrors() {
		return nil, &Error{d.diagnostics}
	}
	return d.config, nil
}

func unreadable(err error) error {
	return &Error{diagnostics: hcl.Diagnostics{{Severity: hcl.DiagError, Summary: "Cannot read the configuration", Detail: err.Error()}}}
}

func listFiles(path string) (names []string, dir string, err error) {
	info, err := os.Stat(path)
	if err != nil || !info.IsDir() {
		return []string{path}, filepath.Dir(path), err
	}
	entries, err := os.ReadDir(path)
	for _, e := range entries {
		// Editors leave hidden files beside the one that is open.
		if name := e.Name(); !e.IsDir() && strings.EqualFold(filepath.Ext(name), ".hcl") && name[0] != '.' {
			names = append(names, filepath.Join(path, name))
		}
	}
	if err == nil && len(names) == 0 {
		err = fmt.Errorf("the folder %s holds no .hcl file", path)
	}
	return names, path, err
}

// readText returns a file as UTF-8 with plain newlines and no byte order mark, however it was saved.
func readText(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	b, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if err = errors.Join(err, f.Close()); err != nil {
		return nil, err
	}
	if len(b) > maxFileBytes {
		return nil, fmt.Errorf("%s is larger than the limit of %d MiB", path, maxFileBytes>>20)
	}
	if b, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), b); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return bytes.ReplaceAll(bytes.ReplaceAll(b, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n")), nil
}

func functions(dir string, inputs *Inputs) map[string]function.Function {
	ofString := func(parameter string, get func(string) (string, error)) function.Function {
		return function.New(&function.Spec{
			Params: []function.Parameter{{Name: parameter, Type: cty.String}},
			Type:   function.StaticReturnType(cty.String),
			Impl: func(args []cty.Value, _ cty.Type) (cty.Value, error) {
				s, err := get(args[0].AsString())
				return cty.StringVal(s), err
			},
		})
	}
	return map[string]function.Function{
		"env": ofString("name", func(name string) (string, error) {
			s, ok := os.LookupEnv(name)
			if !ok {
				return "", fmt.Errorf("the environment variable %s is not set", name)
			}
			return s, nil
		}),
		// Trailing whitespace, such as a final newline, is not part of the name or secret in the
		// file.
		"file": ofString("path", func(path string) (string, error) {
			b, err := inputs.read(resolve(dir, path))
			return strings.TrimRight(string(b), " \t\n"), err
		}),
	}
}

func resolve(dir, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(dir, path)
}
