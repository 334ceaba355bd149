package format

import (
	"fmt"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/value"
)

// tableColumns returns the columns that a mirror gives the rows of a schema.
func (s *rowSchema) tableColumns(info *messageInfo) (columns []catalog.Column, err error) {
	source := sourceDatabase(jsonscan.Value{Raw: info.metaSource})
	seen := map[string]struct{}{}
	for _, c := range s.columns {
		_, duplicate := seen[c.name]
		switch {
		case info.added([]byte(c.name)):
			continue
		case c.name == "" || duplicate:
			return nil, fmt.Errorf("the message's schema has a column with no name, or two named %q", c.name)
		}
		seen[c.name] = struct{}{}
		columns = append(columns, c.tableColumn(source))
	}
	return columns, nil
}

// tableColumn returns a column that holds every value that the database can send for c. One
// that is text only to keep digits beyond a microsecond has the encoding Nanos.
func (c *sourceColumn) tableColumn(source database) catalog.Column {
	column := catalog.Column{Name: c.name, Type: c.typ, Encoding: c.unit}
	switch {
	case c.element != nil:
		element := c.element.tableColumn(source)
		column.Type = value.ArrayOf(element.Type)
		column.Encoding = element.Encoding
	case c.isJSONB(source):
		column.Type = value.JSONB
	case c.kind == value.Decimal && c.typ.Size > 0:
		column.Encoding = catalog.Base64
	case c.kind == value.Time && source == mySQL: // a signed span of up to 838 hours
		column.Type = value.Type{Kind: value.Interval}
	case c.mayHaveNanos(source):
		column.Type = value.Type{Kind: value.Text}
		column.Encoding = catalog.Nanos
	}
	return column
}

// isJSONB reports whether the column is taken for jsonb. Debezium has one logical type for that and
// json, so without the source's name for it PostgreSQL's usual one is assumed. Both hold the same values here.
func (c *sourceColumn) isJSONB(source database) bool {
	return c.kind == value.JSON && (strings.EqualFold(c.sourceType, "jsonb") || c.sourceType == "" && source == postgreSQL)
}

// mayHaveNanos reports whether the column is a time or an interval that can have digits beyond a microsecond.
func (c *sourceColumn) mayHaveNanos(source database) bool {
	switch {
	case c.form == durationFields:
		return source == oracle
	case !isTime(c.kind) || c.kind == value.Date:
		return false
	case source == mySQL || source == postgreSQL: // they keep microseconds, whatever unit the connector counts in
		return false
	case c.unit == "": // text or a struct, which does not show the column's precision
		return source == sqlServer
	}
	return c.unit == catalog.Nanos
}

// database is a family of sources, for the logical types whose range depends on it.
type database uint8

const (
	otherDatabase database = iota
	mySQL
	postgreSQL
	sqlServer
	oracle
)

var (
	databaseByConnector = map[string]database{
		"mysql": mySQL, "mariadb": mySQL, "vitess": mySQL, "postgresql": postgreSQL, "sqlserver": sqlServer, "oracle": oracle,
	}
	databaseByPosition = map[string]database{"pos": mySQL, "lsn": postgreSQL, "commit_lsn": sqlServer, "scn": oracle}
)

// sourceDatabase reads Debezium's `source`. Its position tells where its connector does not, as in
// a flattened record that has only some of its members.
func sourceDatabase(source jsonscan.Value) database {
	found := otherDatabase
	for name, member := range source.Members() {
		if named, ok := databaseByConnector[string(member.Str())]; ok && name.Is("connector") {
			return named
		}
		if positioned, ok := databaseByPosition[string(name.Str())]; ok {
			found = positioned
		}
	}
	return found
}
