package format

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/format/jsonscan"
)

// schemaCache holds parsed schemas, since every message repeats one.
type schemaCache struct {
	// Repeats has the texts of the last few, which a scanner skips, and recent has their parsed forms.
	jsonscan.Repeats
	recent  []*rowSchema
	known   map[string]*rowSchema
	size    int
	columns []catalog.Column
	parse   func(jsonscan.Value) (*rowSchema, error)
}

const (
	recentSchemas  = 16
	maxSchemaBytes = 4 << 20
)

func newSchemaCache(columns []catalog.Column, parse func(jsonscan.Value) (*rowSchema, error)) *schemaCache {
	return &schemaCache{known: map[string]*rowSchema{}, columns: columns, parse: parse}
}

// get returns nil for a schema that is absent or null.
func (c *schemaCache) get(schema jsonscan.Value) (*rowSchema, error) {
	if schema.Kind() <= jsonscan.Null {
		return nil, nil
	}
	if i := slices.IndexFunc(c.Texts, func(text []byte) bool { return bytes.Equal(text, schema.Raw) }); i >= 0 {
		return c.recent[i], nil
	}
	s := c.known[string(schema.Raw)]
	if s == nil {
		var err error
		if s, err = c.parse(schema); err != nil {
			return nil, err
		}
		for _, column := range c.columns {
			field := &noSchema
			if found := cmp.Or(s.column(column.Name), s.column("")); found != nil {
				field = &found.fieldSchema
			}
			s.fields = append(s.fields, field)
			s.hasField = append(s.hasField, field != &noSchema)
		}
		c.size += len(schema.Raw)
		if c.size > maxSchemaBytes {
			c.known = map[string]*rowSchema{}
			c.Texts, c.recent = nil, nil
			c.size = len(schema.Raw)
		}
		c.known[string(schema.Raw)] = s
	}
	keep := min(len(c.recent), recentSchemas-1)
	c.Texts = slices.Insert(c.Texts[:keep], 0, bytes.Clone(schema.Raw))
	c.recent = slices.Insert(c.recent[:keep], 0, s)
	return s, nil
}
