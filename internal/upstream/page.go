package upstream

import (
	"fmt"

	"github.com/ingestd/ingestd/internal/value"
)

// A page ends with the row that reaches either bound. Larger ones would save few round trips.
const (
	pageRows  = 2000
	pageBytes = 4 << 20
)

// page gathers decoded rows for a Visitor, in memory that the next page uses again.
type page struct {
	decoders []decoder
	visit    Visitor

	// text holds the cells, which most values point into.
	text   []byte
	values []value.Value
	rows   [][]value.Value
}

func newPage(q *Query, visit Visitor) (*page, error) {
	p := &page{visit: visit}
	for _, f := range q.Fields {
		decode, form := newDecoder(f.Column, f.Type)
		if form == Unreadable {
			return nil, fmt.Errorf("column %q of type %s cannot be read as %s", f.Column.Name, f.Column.SourceType, f.Type)
		}
		p.decoders = append(p.decoders, decode)
	}
	return p, nil
}

func (p *page) full() bool { return len(p.rows) >= pageRows || len(p.text) >= pageBytes }

// add takes a row whose first cells are the fields.
func (p *page) add(cells [][]byte) {
	first := len(p.values)
	for i, decode := range p.decoders {
		if cells[i] == nil {
			p.values = append(p.values, value.Value{})
			continue
		}
		start := len(p.text)
		p.text = append(p.text, cells[i]...)
		v, err := decode(value.View(p.text[start:]))
		if err != nil {
			v = value.Missing(value.Unavailable)
		}
		p.values = append(p.values, v)
	}
	p.rows = append(p.rows, p.values[first:len(p.values):len(p.values)])
}

// stream adds a row, and visits the page if that fills it.
func (p *page) stream(cells [][]byte) error {
	p.add(cells)
	if p.full() {
		return p.flush()
	}
	return nil
}

// flush visits the rows, if there are any, and empties the page.
func (p *page) flush() error {
	if len(p.rows) == 0 {
		return nil
	}
	err := p.visit(p.rows)
	p.text = p.text[:0]
	p.values = p.values[:0]
	p.rows = p.rows[:0]
	return err
}
