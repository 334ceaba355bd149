package scaffold

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/value"
)

// HCL finishes the draft, and returns a configuration that reads its topics from a source.
// It holds no password. Each comment that starts with CHECK points out a guess.
func (d *Draft) HCL(source config.Source) ([]byte, error) {
	if d.tables == nil {
		return nil, errors.New("no row was found to learn from; for a topic that is still empty, give a dump that has its table")
	}
	w := new(writer)
	w.line("data_dir = \"data\"\n")
	w.source(source)
	var names nameSet
	for _, t := range d.tables {
		known := d.dump.find(t.source, t.name)
		if known != nil && !t.byTopic { // its messages name its schema too
			known = d.dump.table(t.source)
		}
		if d.dump != nil && known == nil {
			t.notes = append(t.notes, fmt.Sprintf("CHECK: the dump has no table %q.", t.source))
		}
		if err := t.resolve(known); err != nil {
			return nil, err
		}
		t.name = names.unique(t.name, t.source)
		w.table(t)
		w.line("\npipeline %s {\n  source = \"main\"\n  topics = %s\n  format = %q\n  table  = %[1]s", quote(t.name), list(t.topics), t.format)
		w.line("}")
	}
	return w.Bytes(), nil
}

// nameSet has the names that are taken, in lower case.
type nameSet []string

// unique returns a valid name that is not yet taken: name if possible, else other,
// else other with a number.
func (s *nameSet) unique(name, other string) string {
	plain := func(name string) string {
		name = strings.Trim(strings.Map(func(r rune) rune {
			if unicode.IsLetter(r) || unicode.IsDigit(r) {
				return r
			}
			return '_'
		}, name), "_")
		if name == "" {
			return "unnamed"
		}
		return name
	}
	chosen := plain(name)
	for n := 1; slices.Contains(*s, strings.ToLower(chosen)); n++ {
		chosen = plain(other)
		if n > 1 {
			chosen += fmt.Sprint("_", n)
		}
	}
	*s = append(*s, strings.ToLower(chosen))
	return chosen
}

type writer struct{ bytes.Buffer }

func (w *writer) line(pattern string, args ...any) { fmt.Fprintf(w, pattern+"\n", args...) }

// templateEscaper keeps HCL from reading ${ and %{ in a string as a template.
var templateEscaper = strings.NewReplacer("${", `\u0024{`, "%{", `\u0025{`)

func quote(s string) string {
	return templateEscaper.Replace(string(value.AppendQuoted(nil, strings.ToValidUTF8(s, "\ufffd"))))
}

func list(items []string) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = quote(item)
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}

func (w *writer) source(s config.Source) {
	switch s.Kind {
	case config.File:
		w.line(`source "file" "main" {}`)
		return
	case config.Kafka:
		w.line("source \"kafka\" \"main\" {\n  brokers = %s", list(s.Brokers))
	case config.NATS:
		address := quote(s.URL)
		if strings.Contains(s.URL, "@") {
			address = `env("NATS_URL") # as it holds credentials`
		}
		w.line("source \"nats\" \"main\" {\n  url    = %s\n  stream = %s", address, quote(s.Stream))
	}
	if s.Auth.AllowPlaintext {
		w.line("\n  allow_plaintext = true")
	}
	r := s.Registry
	switch {
	case r == nil:
	case r.Username == "":
		w.line("  schema_registry { url = %s }", quote(r.URL))
	default:
		w.line("  schema_registry {\n    url      = %s\n    username = %s\n    password = env(\"REGISTRY_PASSWORD\")", quote(r.URL), quote(r.Username))
		if r.AllowPlaintext {
			w.line("\n    allow_plaintext = true")
		}
		w.line("  }")
	}
	w.line("}")
}

func (w *writer) table(t *table) {
	w.line("")
	for _, note := range t.notes {
		w.line("# %s", strings.Join(strings.Fields(note), " "))
	}
	w.line("table %s {", quote(t.name))
	for _, c := range t.columns {
		check := ""
		if c.check != "" {
			check = " # CHECK: " + c.check
		}
		if c.Encoding == "" {
			w.line("  column %s { type = %q }%s", quote(c.Name), c.Type, check)
		} else {
			w.line("  column %s {%s\n    type     = %q\n    encoding = %q\n  }", quote(c.Name), check, c.Type, c.Encoding)
		}
	}
	if t.key != nil {
		w.line("  primary_key = %s", list(distinct(t.key)))
	}
	var names nameSet
	written := [][]string{t.key}
	for _, x := range t.indexes {
		unusable := func(name string) bool { return t.position(name) < 0 || t.columns[t.position(name)].Type == jsonType }
		switch {
		case x.columns == nil || slices.ContainsFunc(x.columns, unusable):
			w.line("  # Index %q is left out, as it is not a plain one on columns that are here.", x.name)
		case slices.ContainsFunc(written, func(columns []string) bool { return slices.Equal(columns, x.columns) }):
		case x.unique:
			w.line("  # Unique at the source, but a copy can see a value twice for a moment.")
			fallthrough
		default:
			w.line("  index %s { columns = %s }", quote(names.unique(x.name, x.name)), list(distinct(x.columns)))
			written = append(written, x.columns)
		}
	}
	w.line("}")
}

func distinct(names []string) (kept []string) {
	for _, name := range names {
		if !slices.ContainsFunc(kept, func(other string) bool { return strings.EqualFold(other, name) }) {
			kept = append(kept, name)
		}
	}
	return kept
}
