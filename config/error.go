package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/hashicorp/hcl/v2"

	"github.com/ingestd/ingestd/internal/catalog"
)

// Error holds all the diagnostics of a configuration.
type Error struct {
	diagnostics hcl.Diagnostics
}

// Error gives each diagnostic's location, problem and remedy. It never quotes a line of the files,
// which may hold secrets.
func (e *Error) Error() string {
	diagnostics := slices.Clone(e.diagnostics)
	slices.SortStableFunc(diagnostics, func(a, b *hcl.Diagnostic) int {
		x := cmp.Or(a.Subject, new(hcl.Range))
		y := cmp.Or(b.Subject, new(hcl.Range))
		return cmp.Or(strings.Compare(x.Filename, y.Filename), cmp.Compare(x.Start.Byte, y.Start.Byte))
	})
	var lines []string
	for _, p := range diagnostics {
		line := p.Summary + ": " + p.Detail
		if at := p.Subject; at != nil {
			line = fmt.Sprintf("%s:%d:%d: %s", at.Filename, at.Start.Line, at.Start.Column, line)
		}
		lines = append(lines, line)
	}
	return strings.Join(slices.Compact(lines), "\n")
}

// Locate converts the *catalog.Diagnostic values in err, which come from a later check of this
// configuration, into an *Error that points at their source lines. Any other error is returned
// unchanged.
func (c *Config) Locate(err error) error {
	all := []error{err}
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		all = joined.Unwrap()
	}
	located := new(Error)
	for _, one := range all {
		m, ok := errors.AsType[*catalog.Diagnostic](one)
		if !ok {
			return err
		}
		located.diagnostics = append(located.diagnostics, c.diagnostic(m))
	}
	return located
}

// diagnostic points at the setting that m is about and, for an error in SQL, at the position within
// it.
func (c *Config) diagnostic(m *catalog.Diagnostic) *hcl.Diagnostic {
	d := &hcl.Diagnostic{Severity: hcl.DiagError, Summary: m.Summary, Detail: m.Detail}
	at, ok := c.places[m.Place]
	if !ok {
		at, ok = c.places[m.Place.Of("", "")]
		if !ok {
			return d
		}
	}
	d.Subject = &at
	if m.Pos == 0 {
		return d
	}
	// HCL strips a heredoc's indentation, so offsets in the SQL are not offsets in the file. Search
	// the file's line for the SQL's line instead.
	before, after := m.SQL[:m.Pos-1], m.SQL[m.Pos-1:]
	if strings.TrimSpace(after) == "" {
		before = strings.TrimRight(before, " \t\n")
		after = ""
	}
	line := strings.Count(before, "\n")
	before = before[strings.LastIndex(before, "\n")+1:]
	after, _, _ = strings.Cut(after, "\n")
	written := strings.Split(string(at.SliceBytes(c.files[at.Filename].Bytes)), "\n")
	heredoc := 0
	if strings.HasPrefix(written[0], "<<") {
		heredoc = 1
	}
	column := -1
	if line+heredoc < len(written) {
		if i := strings.Index(written[line+heredoc], before+after); i >= 0 {
			column = utf8.RuneCountInString(written[line+heredoc][:i+len(before)])
		}
	}
	switch {
	case column < 0:
		d.Detail += fmt.Sprintf(" (At line %d, column %d of the SQL.)", line+1, utf8.RuneCountInString(before)+1)
	case heredoc == 1:
		at.Start.Line += line + 1
		at.Start.Column = column + 1
	default:
		at.Start.Column += column
	}
	return d
}
