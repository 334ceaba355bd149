package format

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/value"
)

// array converts a value that is not null for an array column: a JSON array, or a string that holds one or has the form {1,2}.
func (c *converter) array(v jsonscan.Value, column *catalog.Column, schema *fieldSchema) (value.Value, error) {
	if c.hasPlaceholders() && c.placeholder.standsForArray(v) {
		return value.Missing(value.Unavailable), nil
	}
	// A placeholder is only ever the whole array, so an element that looks like one is data.
	// The elements' converter has a scratch buffer of its own, as c's may hold the array's text.
	elements := elementConverter{
		converter: converter{dialect: c.dialect, literal: true},
		column:    catalog.Column{Type: column.Type.Element(), Encoding: column.Encoding},
		schema:    cmp.Or(schema.items, &noSchema),
	}
	var array value.Value
	var err error
	switch v.Kind() {
	case jsonscan.Array:
		array, err = elements.fromJSON(v)
	case jsonscan.String:
		var text []byte
		if text, err = v.Text(&c.scratch); err == nil {
			array, err = elements.fromText(text)
		}
	default:
		err = mismatch(v, column.Type)
	}
	if errors.Is(err, value.ErrDimensions) || errors.Is(err, value.ErrBounds) {
		err = fmt.Errorf("%w; give the column the type json, for a mirror in its table block, and reload", err)
	}
	return array, err
}

// elementConverter converts the elements of one array.
type elementConverter struct {
	converter
	column catalog.Column
	schema *fieldSchema
}

func (c *elementConverter) fromJSON(array jsonscan.Value) (value.Value, error) {
	packed := make([]byte, 0, 2*len(array.Raw))
	subscript := 0
	for v := range array.Elements() {
		subscript++
		if v.Kind() == jsonscan.Array && c.column.Type.Kind != value.JSON {
			return value.Value{}, value.ErrDimensions
		}
		element, err := c.value(v, &c.column, c.schema)
		if err != nil {
			return value.Value{}, fmt.Errorf("element %d: %w", subscript, err)
		}
		if packed = value.Pack(packed, element); len(packed) > value.MaxArrayBytes {
			return value.Value{}, value.ErrArraySize
		}
	}
	return value.FromString(value.Array, value.View(packed)), nil
}

func (c *elementConverter) fromText(text []byte) (value.Value, error) {
	if bytes.HasPrefix(text, []byte("[")) {
		if held, err := jsonscan.NewObject().Scan(text); err == nil {
			return c.fromJSON(held)
		}
	}
	return value.ParseArray(value.ArrayOf(c.column.Type), value.View(text), func(_ value.Type, element string) (value.Value, error) {
		return c.fromString(element, &c.column, c.schema)
	})
}

// standsForArray reports whether v is what Debezium sends in the place of an array.
func (p *placeholder) standsForArray(v jsonscan.Value) bool {
	text := value.View(v.Raw)
	switch {
	case v.Kind() == jsonscan.String:
		return v.Is(p.text)
	case strings.ContainsAny(text, " \t\r\n"):
		compact, _ := value.Parse(jsonType, text) // what is not valid is no placeholder
		text = compact.Str()
	}
	return v.Kind() == jsonscan.Array && slices.Contains(p.json, text)
}
