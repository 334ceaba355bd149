package format

import (
	"fmt"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/value"
)

// tableColumns returns the columns that a mirror gives the rows of a schema.
func (s *rowSchema) tableColumns(info *messageInfo) (columns []catalog.Column, err error) {
	seen := map[string]struct{}{}
	for _, c := range s.columns {
		_, duplicate := seen[c.name]
		switch {
		case info.added([]byte(c.name)):
			continue
		case c.name == "" || duplicate:
			return nil, fmt.Errorf("the message's schema has a column with no name, or two named %q", c.name)
		}
		column := catalog.Column{Name: c.name, Type: c.typ, Encoding: c.unit}
		if c.kind == value.Decimal && c.typ.Size > 0 {
			column.Encoding = catalog.Base64
		}
		seen[c.name] = struct{}{}
		columns = append(columns, column)
	}
	return columns, nil
}
