package registry

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// jsonCodec passes bodies on as they are. It takes types from the schema, and validates nothing against it.
type jsonCodec struct {
	prefix string
}

func (c *jsonCodec) translate(w *writer, f frame) error {
	// Unchecked, a body could close the wrapper and add members of its own.
	if !json.Valid(f.body) {
		return errors.New("the body is not JSON")
	}
	w.raw(c.prefix)
	w.buf = append(w.buf, f.body...)
	return nil
}

// parseJSON keeps numbers as they were written.
func parseJSON(text string) (tree any, err error) {
	d := json.NewDecoder(strings.NewReader(text))
	d.UseNumber()
	if err := d.Decode(&tree); err != nil {
		return nil, fmt.Errorf("it is not JSON: %w", err)
	}
	return tree, nil
}

func newJSONCodec(text string, references []reference) (codec, error) {
	b := jsonBuilder{documents: map[string]any{}, targets: map[string]*slot{}}
	for _, ref := range append(references, reference{"", text}) {
		tree, err := parseJSON(ref.text)
		if err != nil {
			return nil, err
		}
		b.documents[ref.name] = tree
	}
	root := b.follow("#", "")
	if b.err != nil {
		return nil, b.err
	}
	o, err := payloadPrefix(root)
	return &jsonCodec{o}, err
}

type jsonBuilder struct {
	documents map[string]any   // by name; the schema itself has none
	targets   map[string]*slot // by document and pointer; nil while being built
	depth     int
	err       error
}

// anyJSON stands for values of no one type, which Connect has no schema for.
func anyJSON() slot { return slot{shape: &shape{kind: "struct"}, optional: true} }

// jsonKinds is by `connect.type`, or else by `type`.
var jsonKinds = map[string]string{
	"int8": "int8", "int16": "int16", "int32": "int32", "int64": "int64", "float32": "float", "float64": "double", "bytes": "bytes", "map": "map",
	"integer": "int64", "number": "double", "boolean": "boolean", "string": "string", "array": "array", "object": "struct",
}

var jsonFormatNames = map[string]string{"date-time": zonedTimestampName, "date": "io.debezium.time.IsoDate", "uuid": uuidName}

func (b *jsonBuilder) build(tree any, document string) slot {
	s := b.typeOf(tree, document)
	if fallback := child(tree, "default"); fallback != nil {
		s.defaultJSON = compactJSON(fallback)
	}
	return s
}

// compactJSON writes parsed JSON as serializers do.
func compactJSON(tree any) string {
	var text strings.Builder
	e := json.NewEncoder(&text)
	e.SetEscapeHTML(false)
	_ = e.Encode(tree) // it was JSON
	return strings.TrimSpace(text.String())
}

func (b *jsonBuilder) typeOf(tree any, document string) slot {
	b.depth++
	defer func() { b.depth-- }()
	node, _ := tree.(map[string]any)
	if node == nil || b.depth > maxDepth {
		return anyJSON()
	}
	if ref, ok := node["$ref"].(string); ok {
		return b.follow(ref, document)
	}
	for _, keyword := range []string{"oneOf", "anyOf"} {
		if choices, ok := node[keyword].([]any); ok && node["type"] == nil && node["properties"] == nil {
			return b.choice(choices, document)
		}
	}
	typeName, optional := jsonType(node)
	connectType, _ := node["connect.type"].(string)
	s := &shape{kind: cmp.Or(jsonKinds[connectType], jsonKinds[typeName])}
	if s.kind == "" || s.kind == "map" && typeName == "array" {
		s.kind = "struct"
		optional = true
	}
	// Converters put the logical name in the title, where people put prose.
	if title, _ := node["title"].(string); strings.Contains(title, ".") && !strings.Contains(title, " ") {
		s.name = title
	} else if format, _ := node["format"].(string); s.kind == "string" {
		s.name = jsonFormatNames[format]
	}
	s.annotate(node)
	switch s.kind {
	case "array":
		s.items = b.build(node["items"], document)
	case "map":
		s.keys = slot{shape: &shape{kind: "string"}}
		s.values = b.build(node["additionalProperties"], document)
	case "struct":
		s.fields = b.properties(node, document)
	}
	all, _ := node["allOf"].([]any)
	for _, part := range all {
		other := b.build(part, document)
		if typeName == "" && len(s.fields) == 0 && other.kind != "struct" {
			return other
		}
		for _, f := range other.fields {
			if !slices.ContainsFunc(s.fields, func(have slot) bool { return have.field == f.field }) {
				s.fields = append(s.fields, f)
			}
		}
	}
	return slot{shape: s, optional: optional}
}

// jsonType returns the one type besides null that a schema allows, or none.
func jsonType(node map[string]any) (name string, optional bool) {
	switch t := node["type"].(type) {
	case string:
		return t, false
	case []any:
		others := slices.DeleteFunc(slices.Clone(t), func(v any) bool { return v == "null" })
		if len(others) == 1 {
			name, _ = others[0].(string)
		}
		return name, len(others) < len(t)
	}
	notText := func(v any) bool {
		_, isText := v.(string)
		return !isText
	}
	if symbols, _ := node["enum"].([]any); len(symbols) > 0 && !slices.ContainsFunc(symbols, notText) {
		return "string", false
	}
	return "", false
}

func (b *jsonBuilder) choice(choices []any, document string) slot {
	others := slices.DeleteFunc(slices.Clone(choices), func(v any) bool {
		node, _ := v.(map[string]any)
		return node["type"] == "null"
	})
	if len(others) != 1 {
		return anyJSON()
	}
	s := b.build(others[0], document)
	s.optional = s.optional || len(choices) > 1
	return s
}

// properties returns an object's fields in the order of `connect.index`, and then of their names.
func (b *jsonBuilder) properties(node map[string]any, document string) []slot {
	properties, _ := node["properties"].(map[string]any)
	required, _ := node["required"].([]any)
	index := func(name string) int64 {
		property, _ := properties[name].(map[string]any)
		number, _ := property["connect.index"].(json.Number)
		if i, err := number.Int64(); err == nil {
			return i
		}
		return math.MaxInt64
	}
	names := slices.SortedFunc(maps.Keys(properties), func(x, y string) int {
		return cmp.Or(cmp.Compare(index(x), index(y)), cmp.Compare(x, y))
	})
	var fields []slot
	for _, name := range names {
		f := b.build(properties[name], document)
		// Converters write every field, and so list none as required.
		f.optional = f.optional || index(name) == math.MaxInt64 && !slices.Contains(required, any(name))
		f.field = name
		fields = append(fields, f)
	}
	return fields
}

// follow resolves a `$ref` among the documents at hand. It never fetches a URL.
func (b *jsonBuilder) follow(ref, document string) slot {
	name, pointer, _ := strings.Cut(ref, "#")
	if name != "" {
		document = b.documentNamed(name)
	}
	key := document + "#" + pointer
	if target, seen := b.targets[key]; seen {
		if target == nil {
			return anyJSON()
		}
		return *target
	}
	tree, ok := b.documents[document]
	if !ok {
		b.err = fmt.Errorf("the $ref %q is not among its references", ref)
	}
	if unescaped, err := url.PathUnescape(pointer); err == nil {
		pointer = unescaped
	}
	if pointer != "" && pointer[0] != '/' {
		return anyJSON() // an anchor
	}
	for _, token := range strings.Split(pointer, "/")[1:] {
		tree = child(tree, strings.ReplaceAll(strings.ReplaceAll(token, "~1", "/"), "~0", "~"))
	}
	b.targets[key] = nil
	target := b.build(tree, document)
	b.targets[key] = &target
	return target
}

// documentNamed finds a document by its reference's name or its `$id`, either of
// which may be an absolute form of a relative name.
func (b *jsonBuilder) documentNamed(name string) string {
	if _, ok := b.documents[name]; ok {
		return name
	}
	relative := strings.TrimLeft(name, "./")
	for _, have := range slices.Sorted(maps.Keys(b.documents)) {
		id, _ := child(b.documents[have], "$id").(string)
		if strings.HasSuffix("/"+have, "/"+relative) || strings.HasSuffix("/"+id, "/"+relative) {
			return have
		}
	}
	return name
}

func child(tree any, name string) any {
	switch node := tree.(type) {
	case map[string]any:
		return node[name]
	case []any:
		if i, err := strconv.Atoi(name); err == nil && i >= 0 && i < len(node) {
			return node[i]
		}
	}
	return nil
}
