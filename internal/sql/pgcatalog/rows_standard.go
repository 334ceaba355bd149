package pgcatalog

import (
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/wiretype"
	"github.com/ingestd/ingestd/internal/value"
)

// These write the relations of information_schema.

func (s *scan) yesOrNo(column string, yes bool) *scan {
	if yes {
		return s.text(column, "YES")
	}
	return s.text(column, "NO")
}

func (s *scan) tableName(c *class) *scan {
	return s.text("table_catalog", s.session.Database()).text("table_schema", c.schema.name).text("table_name", c.name)
}

func (s *scan) constraintName(c *constraint) *scan {
	return s.text("constraint_catalog", s.session.Database()).text("constraint_schema", c.table.schema.name).text("constraint_name", c.name)
}

func standardSchemas(s *scan) {
	for _, n := range s.objects().namespaces {
		s.text("catalog_name", s.session.Database()).text("schema_name", n.name).emit()
	}
}

func standardTables(s *scan) {
	for _, c := range s.objects().classes {
		switch c.kind {
		case kindTable:
			s.text("table_type", "BASE TABLE")
		case kindView:
			s.text("table_type", "VIEW")
		default:
			continue
		}
		s.tableName(c).yesOrNo("is_insertable_into", c.writable()).emit()
	}
}

func standardViews(s *scan) {
	for _, c := range s.objects().classes {
		if c.kind == kindView {
			s.tableName(c).set("view_definition", viewDefinition(c)).yesOrNo("is_updatable", c.writable()).yesOrNo("is_insertable_into", c.writable()).emit()
		}
	}
}

func standardColumns(s *scan) {
	for _, c := range s.objects().classes {
		if c.kind == kindIndex || s.err != nil {
			continue
		}
		for i, column := range c.columns {
			initial, generated := c.expression(column)
			s.tableName(c).text("column_name", column.Name).int("ordinal_position", i+1).text("dtd_identifier", strconv.Itoa(i+1))
			s.yesOrNo("is_nullable", !c.notNull(column)).yesOrNo("is_updatable", c.writable()).set("column_default", textOrNull(initial))
			s.text("is_generated", "NEVER")
			if generated != "" {
				s.text("is_generated", "ALWAYS").text("generation_expression", generated)
			}
			s.columnType(column.Type).emit()
		}
	}
}

func (s *scan) columnType(t value.Type) *scan {
	const longestText, bytesPerCharacter = 1 << 30, 4
	s.text("udt_catalog", s.session.Database()).text("udt_name", typeOf(t).name).text("data_type", wiretype.Of(t).SQL)
	if t.Kind == value.Array {
		return s.text("data_type", "ARRAY")
	}
	if t.Alias != value.NoAlias {
		return s
	}
	switch t.Kind {
	case value.Text:
		s.int("character_octet_length", longestText)
		if t.Size > 0 {
			s.int("character_maximum_length", int(t.Size)).int("character_octet_length", bytesPerCharacter*int(t.Size))
		}
	case value.Int:
		s.int("numeric_precision", int(t.Size)).int("numeric_precision_radix", 2).int("numeric_scale", 0)
	case value.Real:
		s.int("numeric_precision", 24).int("numeric_precision_radix", 2)
	case value.Double:
		s.int("numeric_precision", 53).int("numeric_precision_radix", 2)
	case value.Decimal:
		s.int("numeric_precision_radix", 10)
		if t.Size > 0 {
			s.int("numeric_precision", int(t.Size)).int("numeric_scale", int(t.Scale))
		}
	case value.Date:
		s.int("datetime_precision", 0)
	case value.Time, value.Timestamp, value.TimestampTZ, value.Interval:
		s.int("datetime_precision", 6)
	}
	return s
}

func (s *scan) eachConstraint(write func(*constraint)) {
	for _, t := range s.objects().tables {
		for _, c := range t.constraints {
			write(c)
		}
	}
}

func standardConstraints(s *scan) {
	s.eachConstraint(func(c *constraint) {
		kind := "CHECK"
		if c.index != nil {
			kind = "PRIMARY KEY"
		}
		s.constraintName(c).tableName(c.table).text("constraint_type", kind).emit()
	})
}

func standardChecks(s *scan) {
	s.eachConstraint(func(c *constraint) {
		if c.index == nil {
			s.constraintName(c).text("check_clause", "(("+c.check+"))").emit()
		}
	})
}

func standardKeyColumns(s *scan) {
	s.eachConstraint(func(c *constraint) {
		if c.index == nil {
			return
		}
		for i, column := range c.index.columns {
			s.constraintName(c).tableName(c.table).text("column_name", column.Name).int("ordinal_position", i+1).emit()
		}
	})
}

func standardConstraintColumns(s *scan) {
	s.eachConstraint(func(c *constraint) {
		for _, number := range c.numbers {
			s.constraintName(c).tableName(c.table).text("column_name", c.table.columns[number-1].Name).emit()
		}
	})
}

func standardTriggers(s *scan) {
	database := s.session.Database()
	for _, t := range s.objects().tables {
		order := map[string]int{}
		for _, g := range t.triggers {
			order[g.After+g.orientation()]++
			s.text("trigger_catalog", database).text("trigger_schema", t.schema.name).text("trigger_name", g.Name)
			s.text("event_object_catalog", database).text("event_object_schema", t.schema.name).text("event_object_table", t.name)
			s.text("event_manipulation", strings.ToUpper(g.After)).text("action_orientation", g.orientation()).int("action_order", order[g.After+g.orientation()])
			s.set("action_condition", textOrNull(g.When)).text("action_statement", strings.TrimSpace(g.SQL)).emit()
		}
	}
}
