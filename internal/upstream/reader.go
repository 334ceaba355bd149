package upstream

import (
	"strings"

	"github.com/ingestd/ingestd/internal/value"
)

// dialect writes the parts of a statement in which the databases differ. Those that take
// values add them to args, and return SQL with placeholders.
type dialect interface {
	quote(name string) string
	// from names a table's own rows. With inOrder they are wanted in the order of its primary key.
	from(t *Table, inOrder bool) string
	// field selects the text that the column's family is decoded from.
	field(c *Column) string
	// cursor selects a text from which compare can restore the very value.
	cursor(c *Column) string
	// compare sets a column against a cursor's text, by =, < or >, in the order of its index.
	compare(args *[]argument, c *Column, operator, text string) string
	// among matches any of some texts, which are in the form that field selects.
	among(args *[]argument, c *Column, texts []string) string
}

// reader reads rows from either database.
type reader struct {
	session
	dialect dialect
}

func (*reader) Form(c *Column, as value.Type) Form {
	_, form := newDecoder(c, as)
	return form
}

// selection returns a statement, up to its conditions, for a query's fields and then the cursors of some columns.
func (r *reader) selection(q *Query, cursors []*Column) string {
	var list []string
	for _, f := range q.Fields {
		list = append(list, r.dialect.field(f.Column))
	}
	for _, c := range cursors {
		list = append(list, r.dialect.cursor(c))
	}
	if list == nil {
		list = []string{"1"}
	}
	return "SELECT " + strings.Join(list, ", ") + " FROM " + r.dialect.from(q.Table, cursors != nil)
}
