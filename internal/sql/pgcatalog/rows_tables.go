package pgcatalog

import (
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/wiretype"
	"github.com/ingestd/ingestd/internal/value"
)

// These write the relations of pg_catalog that describe tables.

func namespaceRows(s *scan) {
	for _, n := range s.objects().namespaces {
		s.oid("oid", n.oid).text("nspname", n.name)
		s.set("nspacl", value.NewArray(grant(owner, "UC"), grant("", "U"))).emit()
	}
}

func classRows(s *scan) {
	for _, c := range s.objects().classes {
		if s.err != nil {
			return
		}
		s.oid("oid", c.oid).text("relname", c.name).oid("relnamespace", c.schema.oid).text("relkind", c.kind).int("relnatts", len(c.columns))
		switch {
		case c.kind == kindIndex:
			s.oid("relam", btreeOID)
		case c.kind == kindTable && c.table != nil:
			s.bool("relhasindex", len(c.indexes) > 0).int("relchecks", len(c.table.Checks)).bool("relhastriggers", len(c.triggers) > 0).text("relreplident", "d")
			if s.storage != nil {
				rows, err := s.storage.RowCount(c.table.ID)
				s.set("reltuples", value.NewReal(float32(rows))).fail(err)
			}
		}
		s.emit()
	}
}

func attributeRows(s *scan) {
	for _, c := range s.objects().classes {
		if s.err != nil {
			return
		}
		for i, column := range c.columns {
			sent := wiretype.Of(column.Type)
			t := typeByOID(int64(sent.ID()))
			initial, generated := c.expression(column)
			s.oid("attrelid", c.oid).text("attname", column.Name).int("attnum", i+1).oid("atttypid", t.oid).int("atttypmod", int(sent.Modifier))
			s.int("attlen", t.size).bool("attbyval", t.byValue()).text("attalign", t.alignment()).text("attstorage", t.storage()).oid("attcollation", t.collation())
			s.bool("attnotnull", c.notNull(column)).bool("atthasdef", initial != "" || generated != "")
			if generated != "" {
				s.text("attgenerated", "s")
			}
			if sent.IsArray {
				s.int("attndims", 1)
			}
			s.emit()
		}
	}
}

func defaultRows(s *scan) {
	for _, t := range s.objects().tables {
		for _, d := range t.defaults {
			s.oid("oid", d.oid).oid("adrelid", t.oid).int("adnum", d.number).text("adbin", d.sql).emit()
		}
	}
}

func indexRows(s *scan) {
	for _, t := range s.objects().tables {
		for _, x := range t.indexes {
			perColumn := func(of func(*pgType) int64) value.Value {
				return value.NewVector(mapped(x.columns, func(c *catalog.Column) value.Value { return value.NewInt(of(typeOf(c.Type))) })...)
			}
			s.oid("indexrelid", x.oid).oid("indrelid", t.oid).int("indnatts", len(x.numbers)).int("indnkeyatts", len(x.numbers))
			s.bool("indisunique", x.unique).bool("indisprimary", x.primary).bool("indisvalid", x.valid)
			s.set("indkey", value.NewVector(mapped(x.numbers, intValue)...)).set("indoption", value.NewVector(slices.Repeat([]value.Value{intValue(0)}, len(x.numbers))...))
			s.set("indcollation", perColumn((*pgType).collation)).set("indclass", perColumn((*pgType).operatorClass)).emit()
		}
	}
}

func constraintRows(s *scan) {
	for _, t := range s.objects().tables {
		for _, c := range t.constraints {
			s.oid("oid", c.oid).text("conname", c.name).oid("conrelid", t.oid).text("confupdtype", " ").text("confdeltype", " ").text("confmatchtype", " ")
			if c.numbers != nil {
				s.set("conkey", value.NewArray(mapped(c.numbers, intValue)...))
			}
			if c.index != nil {
				s.text("contype", "p").oid("conindid", c.index.oid).bool("connoinherit", true).emit()
			} else {
				s.text("contype", "c").text("conbin", c.check).emit()
			}
		}
	}
}

// triggerEvents are bits of pg_trigger.tgtype, as triggerPerRow is.
var triggerEvents = map[string]int{"insert": 1 << 2, "delete": 1 << 3, "update": 1 << 4}

const triggerPerRow = 1

func triggerRows(s *scan) {
	for _, t := range s.objects().tables {
		for _, g := range t.triggers {
			bits := triggerEvents[g.After]
			if !g.PerStatement {
				bits |= triggerPerRow
			}
			s.oid("oid", g.oid).oid("tgrelid", t.oid).text("tgname", g.Name).int("tgtype", bits).set("tgqual", textOrNull(g.When)).emit()
		}
	}
}

// dependencyRows ties each part of a table, and each view of it, to the table as a whole.
func dependencyRows(s *scan) {
	const normal, automatic = "n", "a"
	depends := func(catalog, object int64, on *class, how string) {
		s.oid("classid", catalog).oid("objid", object).oid("refclassid", pgClassOID).oid("refobjid", on.oid).text("deptype", how).emit()
	}
	for _, c := range s.objects().classes {
		switch {
		case c.kind == kindView && c.base != nil:
			depends(pgClassOID, c.oid, c.base, normal)
		case c.kind == kindIndex && !c.primary:
			depends(pgClassOID, c.oid, c.base, automatic)
		}
		for _, part := range c.constraints {
			depends(pgConstraintOID, part.oid, c, automatic)
		}
		for _, part := range c.defaults {
			depends(pgAttrdefOID, part.oid, c, automatic)
		}
		for _, part := range c.triggers {
			depends(pgTriggerOID, part.oid, c, automatic)
		}
	}
}

func descriptionRows(s *scan) {
	s.oid("objoid", public.oid).oid("classoid", pgNamespaceOID).text("description", public.comment()).emit()
	for _, t := range s.objects().tables {
		if comment := t.comment(); comment != "" {
			s.oid("objoid", t.oid).oid("classoid", pgClassOID).text("description", comment).emit()
		}
	}
}

func tableListRows(s *scan) {
	for _, c := range s.objects().classes {
		if c.kind == kindTable {
			s.text("schemaname", c.schema.name).text("tablename", c.name).bool("hasindexes", len(c.indexes) > 0).bool("hastriggers", len(c.triggers) > 0).emit()
		}
	}
}

func indexListRows(s *scan) {
	for _, t := range s.objects().tables {
		for _, x := range t.indexes {
			s.text("schemaname", t.schema.name).text("tablename", t.name).text("indexname", x.name).text("indexdef", indexDefinition(x, t.qualified())).emit()
		}
	}
}

func viewListRows(s *scan) {
	for _, c := range s.objects().classes {
		if c.kind == kindView {
			s.text("schemaname", c.schema.name).text("viewname", c.name).set("definition", viewDefinition(c)).emit()
		}
	}
}

// activityRows leaves PostgreSQL's counters NULL, as the next two do, since ingestd keeps none of them.
func activityRows(s *scan) {
	for _, t := range s.objects().tables {
		if s.storage != nil {
			rows, err := s.storage.RowCount(t.table.ID)
			s.set("n_live_tup", value.NewInt(rows)).fail(err)
		}
		s.oid("relid", t.oid).text("schemaname", t.schema.name).text("relname", t.name).emit()
	}
}

func indexActivityRows(s *scan) {
	for _, t := range s.objects().tables {
		for _, x := range t.indexes {
			s.oid("relid", t.oid).oid("indexrelid", x.oid).text("schemaname", t.schema.name).text("relname", t.name).text("indexrelname", x.name).emit()
		}
	}
}

func inputOutputRows(s *scan) {
	for _, t := range s.objects().tables {
		s.oid("relid", t.oid).text("schemaname", t.schema.name).text("relname", t.name).emit()
	}
}
