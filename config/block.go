package config

import (
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/gohcl"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/suggest"
)

// decoder gathers a configuration and every mistake in it.
type decoder struct {
	config   *Config
	dir      string
	context  *hcl.EvalContext
	problems hcl.Diagnostics
	sources  map[string]Source
}

func (d *decoder) fail(at hcl.Range, summary, format string, args ...any) {
	d.problems = append(d.problems,
		&hcl.Diagnostic{Severity: hcl.DiagError, Summary: summary, Detail: fmt.Sprintf(format, args...), Subject: &at})
}

func (d *decoder) warn(at hcl.Range, format string, args ...any) {
	d.config.Warnings = append(d.config.Warnings, fmt.Sprintf("%s:%d:%d: Warning: ", at.Filename, at.Start.Line, at.Start.Column)+fmt.Sprintf(format, args...))
}

// block reads the settings of one body. Its methods report what is wrong and
// then return a zero value, so that decoding goes on to the next mistake.
type block struct {
	*decoder
	content *hcl.BodyContent
	header  hcl.Range
}

// open checks a body against its settings and its blocks, each of which is
// written as its type and the names of its labels.
func (d *decoder) open(body hcl.Body, header hcl.Range, settings string, blocks ...string) block {
	var schema hcl.BodySchema
	for name := range strings.FieldsSeq(settings) {
		schema.Attributes = append(schema.Attributes, hcl.AttributeSchema{Name: name})
	}
	for _, b := range blocks {
		words := strings.Fields(b)
		schema.Blocks = append(schema.Blocks, hcl.BlockHeaderSchema{Type: words[0], LabelNames: words[1:]})
	}
	content, problems := body.Content(&schema)
	for _, p := range problems {
		if strings.HasPrefix(p.Summary, "Unsupported") && !strings.Contains(p.Detail, "Did you mean") {
			known := strings.Fields(settings)
			for _, b := range schema.Blocks {
				known = append(known, b.Type)
			}
			p.Detail += " " + suggest.Name("", known)
		}
	}
	d.problems = append(d.problems, problems...)
	return block{d, content, header}
}

func (b block) has(name string) bool { return b.content.Attributes[name] != nil }

// at returns where a setting's value stands, or the block's header if it is not set.
func (b block) at(name string) hcl.Range {
	if b.has(name) {
		return b.content.Attributes[name].Expr.Range()
	}
	return b.header
}

// recordPlaces remembers the source ranges of settings, so that a diagnostic from a later check can point at them.
func (b block) recordPlaces(owner catalog.Place, settings ...string) {
	for _, name := range settings {
		b.config.places[owner.Of(name, "")] = b.at(name)
	}
}

func (b block) require(names ...string) {
	for _, name := range names {
		if !b.has(name) {
			b.fail(b.header, "Missing required argument", "The argument %q is required here.", name)
		}
	}
}

func setting[T string | bool | int | []string | map[string][]string | map[string]string](b block, name string, fallback T) (v T, set bool) {
	if !b.has(name) {
		return fallback, false
	}
	problems := gohcl.DecodeExpression(b.content.Attributes[name].Expr, b.context, &v)
	if problems.HasErrors() {
		if problems[0].Summary == "Variables not allowed" {
			problems[0].Summary = "Missing quotes"
			problems[0].Detail = "Names and other text go in double quotes."
		}
		b.problems = append(b.problems, problems[0]) // the rest only follow from the first
		return fallback, false
	}
	return v, true
}

func (b block) text(name string) string {
	s, set := setting(b, name, "")
	if set && strings.TrimSpace(s) == "" {
		b.fail(b.at(name), "Empty value", "%q must not be empty.", name)
		return ""
	}
	return s
}

func (b block) flag(name string, fallback bool) bool {
	v, _ := setting(b, name, fallback)
	return v
}

// count reads a whole number from 1 to most.
func (b block) count(name string, fallback, most int) int {
	n, set := setting(b, name, fallback)
	if set && (n < 1 || n > most) {
		b.fail(b.at(name), "Invalid number", "%q must be from 1 to %d.", name, most)
		return fallback
	}
	return n
}

// list reads one or more distinct strings.
func (b block) list(name string) []string {
	items, set := setting[[]string](b, name, nil)
	if set && (len(items) == 0 || slices.Contains(items, "")) {
		b.fail(b.at(name), "Empty value", "%q must list at least one name, and no empty one.", name)
		return nil
	}
	for i, item := range items {
		if slices.Contains(items[:i], item) {
			b.fail(b.at(name), "Duplicate entry", "%q lists %q twice. Remove one.", name, item)
			return nil
		}
	}
	return items
}

// choice reads one of the choices in any letter case, or returns "" if the setting is left out.
func (b block) choice(name string, choices ...string) string {
	s := b.text(name)
	lower := strings.ToLower(s)
	if s == "" || slices.Contains(choices, lower) {
		return lower
	}
	b.fail(b.at(name), "Unknown "+name, "%q is not a choice for %s here. %s", s, name, suggest.Name(s, choices))
	return ""
}

// named returns the blocks of a type, less those whose name is empty or taken.
// Names that differ only in case clash, since SQL does not tell them apart.
func (b block) named(kind string) []*hcl.Block {
	var blocks []*hcl.Block
	seen := map[string]hcl.Range{}
	for _, inner := range b.content.Blocks.OfType(kind) {
		name := inner.Labels[len(inner.Labels)-1]
		first, taken := seen[strings.ToLower(name)]
		switch {
		case strings.TrimSpace(name) == "":
			b.fail(inner.DefRange, "Empty name", "A %s needs a name.", kind)
		case taken:
			b.fail(inner.DefRange, "Duplicate "+kind, "There is already a %s %q, at %s:%d. Rename or remove one.",
				kind, name, first.Filename, first.Start.Line)
		default:
			seen[strings.ToLower(name)] = inner.DefRange
			blocks = append(blocks, inner)
		}
	}
	return blocks
}

// single opens the one block of a type. If there is none, all its settings are left out.
func (b block) single(kind, settings string, inside ...string) (inner block, found bool) {
	blocks := b.content.Blocks.OfType(kind)
	if len(blocks) == 0 {
		return b.open(hcl.EmptyBody(), b.header, settings), false
	}
	for _, extra := range blocks[1:] {
		b.fail(extra.DefRange, "Duplicate "+kind, "There is already a %s block, at %s:%d. Merge them.",
			kind, blocks[0].DefRange.Filename, blocks[0].DefRange.Start.Line)
	}
	return b.open(blocks[0].Body, blocks[0].DefRange, settings, inside...), true
}
