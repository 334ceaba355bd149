package ruletest

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/jsonrow"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/suggest"
	"github.com/ingestd/ingestd/internal/value"
)

// row has a value for each column of its table. In an expected row, a column that is not compared is Absent.
type row []value.Value

// expectation is a line of an expected file.
type expectation struct {
	line int
	row  row
}

// table holds the result of a query.
type table struct {
	names []string
	types []value.Type
	// key is the positions of the primary key's columns, or nil.
	key  []int
	rows []row
}

func (t *table) Columns(columns []plan.Column) error {
	for _, c := range columns {
		t.names = append(t.names, c.Name)
		t.types = append(t.types, c.Type)
	}
	return nil
}

func (t *table) Row(values []value.Value) error {
	kept := make(row, len(values))
	for at, v := range values {
		kept[at] = v.Clone()
	}
	t.rows = append(t.rows, kept)
	return nil
}

func (t *table) Affected(int64) error { return nil }

// parseExpected reads an expected file. Its error starts with a line's number.
func (t *table) parseExpected(text string) (expected []expectation, err error) {
	for i, line := range strings.Split(text, "\n") {
		if strings.TrimSpace(line) == "" {
			continue
		}
		r, err := t.parseRow(line)
		if err != nil {
			return nil, fmt.Errorf("%d: %w", i+1, err)
		}
		expected = append(expected, expectation{i + 1, r})
	}
	return expected, nil
}

func (t *table) parseRow(line string) (row, error) {
	if !utf8.ValidString(line) {
		return nil, errors.New("the text is not valid UTF-8")
	}
	const form = "each line must be one JSON object"
	if err := json.Unmarshal([]byte(line), new(json.RawMessage)); err != nil {
		return nil, fmt.Errorf("%s: %w", form, err)
	}
	// Members are read one by one, since a map would hide a name that comes twice.
	members := json.NewDecoder(strings.NewReader(line))
	if open, err := members.Token(); err != nil || open != json.Delim('{') {
		return nil, errors.New(form)
	}
	r := slices.Repeat(row{value.Missing(value.Absent)}, len(t.names))
	for members.More() {
		var raw json.RawMessage
		token, err := members.Token()
		decodeErr := members.Decode(&raw)
		if err := errors.Join(err, decodeErr); err != nil {
			return nil, err
		}
		name, _ := token.(string)
		at := slices.Index(t.names, name)
		switch {
		case at < 0:
			return nil, fmt.Errorf("the table has no column %q. %s", name, suggest.Name(name, t.names))
		case !r[at].Unsent():
			return nil, fmt.Errorf("column %q is given twice", name)
		}
		if r[at], err = parseValue(jsonscan.Value{Raw: raw}, t.types[at]); err != nil {
			return nil, fmt.Errorf("column %q: %w", name, err)
		}
	}
	return r, nil
}

// parseValue reads what `sql --format json` prints. A column's encoding describes events, and plays no part here.
func parseValue(v jsonscan.Value, t value.Type) (value.Value, error) {
	kind := v.Kind()
	switch {
	case kind == jsonscan.Null:
		return value.Value{}, nil
	case t.Kind == value.JSON,
		kind == jsonscan.Bool && t.Kind == value.Bool,
		kind == jsonscan.Number && t.Kind >= value.Int && t.Kind <= value.Decimal:
		return value.Parse(t, string(v.Raw))
	case kind == jsonscan.Array && t.Kind == value.Array:
		var elements []value.Value
		for given := range v.Elements() {
			element, err := parseValue(given, t.Element())
			if err != nil {
				return value.Value{}, fmt.Errorf("element %d: %w", len(elements)+1, err)
			}
			elements = append(elements, element)
		}
		return value.NewArray(elements...), nil
	case kind == jsonscan.String:
		text, err := v.Text(new([]byte))
		if err != nil {
			return value.Value{}, err
		}
		return value.Parse(t, string(text))
	}
	return value.Value{}, fmt.Errorf("the line has %s, where the column's type is %s", v.Kind(), t)
}

// object returns the columns of a row for which keep holds, as `sql --format json` prints them.
func (t *table) object(r row, keep func(at int) bool) string {
	return string(jsonrow.Keys(t.names).AppendSelected(nil, r, keep))
}

// print returns the rows with the columns that an earlier file named, or with all if it named none.
func (t *table) print(earlier []expectation) (text []byte) {
	named := make([]bool, len(t.names))
	for _, e := range earlier {
		for at, v := range e.row {
			named[at] = named[at] || !v.Unsent()
		}
	}
	all := !slices.Contains(named, true)
	for _, r := range t.rows {
		text = append(append(text, t.object(r, func(at int) bool { return all || named[at] })...), '\n')
	}
	return text
}
