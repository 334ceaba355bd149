package config

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/gohcl"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/suggest"
)

// decoder builds a Config, and collects every diagnostic instead of stopping at the first.
type decoder struct {
	config      *Config
	dir         string
	context     *hcl.EvalContext
	diagnostics hcl.Diagnostics
	sources     map[string]Source
}

func (d *decoder) fail(at hcl.Range, summary, format string, args ...any) {
	d.diagnostics = append(d.diagnostics,
		&hcl.Diagnostic{Severity: hcl.DiagError, Summary: summary, Detail: fmt.Sprintf(format, args...), Subject: &at})
}

func (d *decoder) warn(at hcl.Range, format string, args ...any) {
	d.config.Warnings = append(d.config.Warnings, fmt.Sprintf("%s:%d:%d: Warning: ", at.Filename, at.Start.Line, at.Start.Column)+fmt.Sprintf(format, args...))
}

// block reads the settings of one HCL body. Its methods record a diagnostic and return a zero
// value, so that decoding can continue.
type block struct {
	*decoder
	content *hcl.BodyContent
	header  hcl.Range
}

// open checks a body against its schema. settings lists the attribute names, separated by spaces.
// Each of blocks is a block type followed by the names of its labels, such as "source kind name".
func (d *decoder) open(body hcl.Body, header hcl.Range, settings string, blocks ...string) block {
	var schema hcl.BodySchema
	for name := range strings.FieldsSeq(settings) {
		schema.Attributes = append(schema.Attributes, hcl.AttributeSchema{Name: name})
	}
	for _, b := range blocks {
		words := strings.Fields(b)
		schema.Blocks = append(schema.Blocks, hcl.BlockHeaderSchema{Type: words[0], LabelNames: words[1:]})
	}
	content, diagnostics := body.Content(&schema)
	for _, p := range diagnostics {
		if strings.HasPrefix(p.Summary, "Unsupported") && !strings.Contains(p.Detail, "Did you mean") {
			known := strings.Fields(settings)
			for _, b := range schema.Blocks {
				known = append(known, b.Type)
			}
			p.Detail += " " + suggest.Name("", known)
		}
	}
	d.diagnostics = append(d.diagnostics, diagnostics...)
	return block{d, content, header}
}

func (b block) has(name string) bool { return b.content.Attributes[name] != nil }

// at returns the source range of a setting's value, or of the block's header if it is not set.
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

// setting decodes one attribute. It returns fallback and false if the attribute is missing or
// invalid.
func setting[T string | bool | int | []string | map[string][]string | map[string]string](b block, name string, fallback T) (v T, set bool) {
	if !b.has(name) {
		return fallback, false
	}
	diagnostics := gohcl.DecodeExpression(b.content.Attributes[name].Expr, b.context, &v)
	if diagnostics.HasErrors() {
		if diagnostics[0].Summary == "Variables not allowed" {
			diagnostics[0].Summary = "Missing quotes"
			diagnostics[0].Detail = "Names and other text go in double quotes."
		}
		b.diagnostics = append(b.diagnostics, diagnostics[0]) // the rest are consequences of the first
		return fallback, false
	}
	return v, true
}

// text reads a string that must not be blank. It returns "" if the setting is left out.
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

// named returns the blocks of a type, except those with an empty or duplicate name. Names that
// differ only in case are duplicates, since SQL does not tell them apart.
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

// single opens a block that may appear at most once. If it is missing, the result is an empty
// block, whose settings all take their defaults.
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

// file reads the file that a setting names, or returns nil.
func (b block) file(name string) []byte {
	path := b.text(name)
	if path == "" {
		return nil
	}
	content, err := b.config.Inputs.read(resolve(b.dir, path))
	if err != nil {
		b.fail(b.at(name), "Cannot read a file", "%v.", err)
		return nil
	}
	return append([]byte{}, content...) // not nil, even if it is empty
}

var sizeUnits = map[string]float64{
	"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12, "kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
}

// size reads a number of bytes, such as "512MiB" or "1.5 GB".
func (b block) size(name string, fallback int64) int64 {
	text := strings.ToLower(strings.TrimSpace(b.text(name)))
	if text == "" {
		return fallback
	}
	unit := strings.TrimLeft(text, "0123456789. ")
	n, err := strconv.ParseFloat(strings.TrimSpace(strings.TrimSuffix(text, unit)), 64)
	n *= sizeUnits[unit]
	if err != nil || n <= 0 || n > 1<<60 {
		b.fail(b.at(name), "Invalid size", "Write %q as a number and a unit, such as \"512MiB\" or \"2GB\".", name)
		return fallback
	}
	return int64(n)
}

// duration reads a length of time, such as "36h" or "90d".
func (b block) duration(name string, fallback time.Duration) time.Duration {
	text := strings.ToLower(strings.ReplaceAll(b.text(name), " ", ""))
	if text == "" {
		return fallback
	}
	d, ok := parseDuration(text)
	if !ok {
		b.fail(b.at(name), "Invalid duration", "Write %q as a number and a unit, such as \"36h\" or \"90d\".", name)
		return fallback
	}
	return d
}

// parseDuration reads a positive duration: what time.ParseDuration accepts, or a number of days.
func parseDuration(text string) (time.Duration, bool) {
	days, inDays := strings.CutSuffix(text, "d")
	if !inDays {
		d, err := time.ParseDuration(text)
		return d, err == nil && d > 0
	}
	// Read the days as hours and multiply, which is only right if there is no other unit.
	hours, err := time.ParseDuration(days + "h")
	if err != nil || strings.ContainsAny(days, "hms") || hours <= 0 || hours > math.MaxInt64/24 {
		return 0, false
	}
	return 24 * hours, true
}

// reference reads the name of another block, in any letter case, and returns it as that block spells it.
func (b block) reference(name, kind string, declared []string) string {
	target := b.text(name)
	if i := slices.IndexFunc(declared, func(s string) bool { return strings.EqualFold(s, target) }); i >= 0 {
		return declared[i]
	}
	if target != "" {
		b.fail(b.at(name), "Unknown "+kind, "No %s %q is declared. %s", kind, target, suggest.Name(target, declared))
	}
	return ""
}
