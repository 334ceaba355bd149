package pgwire

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/ingestd/ingestd/internal/catalog"
)

// view is the result of some joins of pg_catalog's tables.
type view struct {
	from     *regexp.Regexp
	rewrites []rewrite
	// columns are names, each with `:type` unless it is text.
	columns string
	rows    func(*conn, *viewRows) error
}

const (
	accessMethod = "lsm"
	schemaOID    = 2200
	firstOID     = 16384
)

var commonRewrites = rewrites(
	`OPERATOR(~)`, `~`,
	`COLLATE default`, ``,
	`pg_get_userbyid(?.?)`, `'ingestd'`,
	`obj_description(?.oid, ?)`, `NULL`,
	`array_to_string(?.?, ?)`, `NULL`, // privileges
)

// absent matches psql's questions about what no table has: foreign keys, named NOT NULL constraints,
// policies, statistics, publications and inheritance.
var absent = regexp.MustCompile("^(?:" + strings.Join([]string{
	phrase(`SELECT true AS sametable, ... contype = 'f'`),
	phrase(`SELECT conname, conrelid::regclass AS ontable, ... contype = 'f'`),
	phrase(`SELECT c.conname, a.attname, c.connoinherit, ... c.contype = 'n'`),
	phrase(`SELECT pol.polname, ... FROM pg_policy pol WHERE`),
	phrase(`SELECT oid, stxrelid::regclass, ... FROM pg_statistic_ext WHERE`),
	phrase(`SELECT pubname, ... FROM pg_publication p`),
	phrase(`SELECT c.oid::regclass ... FROM pg_class c, pg_inherits i WHERE`),
}, "|") + ")")

const (
	joinNamespace = `pg_class c LEFT JOIN pg_namespace n ON n.oid = c.relnamespace`
	joinMethod    = ` LEFT JOIN pg_am am ON am.oid = c.relam`
	joinIndexed   = ` LEFT JOIN pg_index i ON i.indexrelid = c.oid LEFT JOIN pg_class c2 ON i.indrelid = c2.oid`
)

var views = []*view{
	{
		from: fromAny(joinNamespace, joinNamespace+joinMethod, joinNamespace+joinIndexed, joinNamespace+joinMethod+joinIndexed,
			`pg_class c LEFT JOIN pg_class tc ON (c.reltoastrelid = tc.oid) LEFT JOIN pg_am am ON (c.relam = am.oid)`,
			`pg_namespace n, pg_class c LEFT JOIN pg_description d ON (c.oid = d.objoid AND d.objsubid = 0 AND d.classoid = 'pg_class'::regclass)`),
		rewrites: rewrites(
			`SELECT c.relchecks, c.relkind, c.relhasindex, c.relhasrules, c.relhastriggers, c.relrowsecurity, c.relforcerowsecurity,
			 false AS relhasoids, c.relispartition, ... c.relpersistence, c.relreplident, am.amname`,
			`select relchecks, relkind, relhasindex, false, relhastriggers, false, false, false, false, '', 0, '', relpersistence, 'd', amname`,
			`pg_table_is_visible(c.oid)`, `true`,
			`pg_size_pretty(pg_table_size(c.oid))`, `size`,
			`c2.relname`, `indexed`,
			`WHERE c.relnamespace = n.oid`, `where true`),
		columns: "oid:bigint nspname relname relkind relpersistence amname indexed size description relchecks:int relhasindex:bool relhastriggers:bool",
		rows:    relationRows,
	},
	{
		from: fromAny(`pg_attribute a`, `pg_namespace n JOIN pg_class c ON (c.relnamespace = n.oid) JOIN pg_attribute a ON (a.attrelid = c.oid)
			JOIN pg_type t ON (a.atttypid = t.oid) LEFT JOIN pg_attrdef def ... dn.nspname = 'pg_catalog')`),
		rewrites: rewrites(
			`format_type(a.atttypid, a.atttypmod)`, `format_type`,
			`(SELECT pg_get_expr(d.adbin, d.adrelid, true) FROM pg_attrdef d ... a.atthasdef)`, `adsrc`,
			`pg_get_expr(def.adbin, def.adrelid)`, `adsrc`,
			`(SELECT c.collname FROM pg_collation c, pg_type t ... t.typcollation)`, `NULL`,
			`(SELECT i.indnkeyatts FROM pg_index i WHERE i.indexrelid = ?)`, `attnum`,
			`pg_get_indexdef(a.attrelid, a.attnum, true)`, `attname`,
			`col_description(a.attrelid, a.attnum)`, `description`,
			`row_number() OVER (PARTITION BY a.attrelid ORDER BY a.attnum)`, `attnum`),
		columns: `attrelid:bigint nspname relname relkind attname attnum:int atttypid:bigint atttypmod:int attlen:int format_type attnotnull:bool adsrc attgenerated
			attidentity attisdropped:bool attstorage attcompression attstattarget:int description typtype typnotnull:bool typtypmod:int typbasetype:bigint`,
		rows: attributeRows,
	},
	{
		from: fromAny(`pg_class c, pg_class c2, pg_index i LEFT JOIN pg_constraint con ON (conrelid = i.indrelid AND conindid = i.indexrelid AND contype IN ('p','u','x'))`,
			`pg_index i, pg_class c, pg_class c2, pg_am a`),
		rewrites: rewrites(
			`c.oid = i.indrelid AND i.indexrelid = c2.oid`, `true`,
			`a.amname, c2.relname, pg_get_expr(i.indpred, i.indrelid, true)`, `amname, indexed, NULL`,
			`i.indexrelid = c.oid AND c.oid =`, `indexrelid =`,
			`AND c.relam = a.oid AND i.indrelid = c2.oid`, ``,
			`(NOT i.indimmediate) AND EXISTS (... AND condeferrable)`, `false`,
			`(NOT i.indimmediate) AND EXISTS (... AND condeferred)`, `false`,
			`pg_get_indexdef(i.indexrelid, 0, true)`, `indexdef`,
			`pg_get_constraintdef(con.oid, true)`, `NULL`),
		columns: `oid:bigint indexrelid:bigint relname indexed amname indisprimary:bool indisunique:bool indisvalid:bool indexdef contype reltablespace:int
			indisclustered:bool condeferrable:bool condeferred:bool indisreplident:bool indnullsnotdistinct:bool conperiod:bool`,
		rows: indexRows,
	},
	{
		from: fromAny(`pg_constraint con JOIN pg_class ct ON (con.conrelid = ct.oid) JOIN pg_namespace n ON (ct.relnamespace = n.oid) JOIN pg_attribute a ON (a.attrelid = ct.oid)`),
		rewrites: rewrites(
			`(information_schema._pg_expandarray(con.conkey)).n`, `place`,
			`information_schema._pg_expandarray(con.conkey) AS keys, a.attnum AS a_attnum`, `true as is_key`,
			`result.a_attnum = (result.keys).x`, `is_key`,
			`con.contype = 'p'`, `true`),
		columns: "nspname relname attname place:int conname",
		rows:    keyRows,
	},
	{
		from:     fromAny(`pg_constraint r`),
		rewrites: rewrites(`pg_get_constraintdef(r.oid, true)`, `definition`),
		columns:  "conrelid:bigint conname contype definition",
		rows: func(c *conn, rows *viewRows) error {
			for _, t := range c.Database.Catalog().Tables {
				if !t.Keyless() {
					rows.add(oidOf(t.ID), indexesOf(t)[0].Name, "p", "PRIMARY KEY "+columnList(t, t.Key))
				}
				for _, check := range t.Checks {
					rows.add(oidOf(t.ID), check.Name, "c", "CHECK ("+check.SQL+")")
				}
			}
			return nil
		},
	},
	{
		from:     fromAny(`pg_trigger t`),
		rewrites: rewrites(`pg_get_triggerdef(t.oid, true)`, `definition`, `CASE WHEN t.tgparentid <> 0 THEN ... END AS parent`, `NULL`),
		columns:  "tgrelid:bigint tgname definition tgenabled tgisinternal:bool",
		rows:     triggerRows,
	},
	{
		from:     fromAny(`pg_namespace n`, `pg_namespace`),
		rewrites: rewrites(`(current_schemas(true))[1]`, `'pg_catalog'`),
		columns:  "oid:bigint nspname",
		rows: func(_ *conn, rows *viewRows) error {
			rows.add(schemaOID, schema)
			return nil
		},
	},
	{
		from:     fromAny(`pg_database d`),
		rewrites: rewrites(`pg_encoding_to_char(d.encoding)`, `'UTF8'`, `CASE WHEN array_length(d.datacl, 1) = 0 THEN ... END`, `NULL`),
		columns:  "datname datcollate datctype daticulocale datlocprovider",
		rows: func(c *conn, rows *viewRows) error {
			rows.add(c.database, "C", "C", nil, "c")
			return nil
		},
	},
	{
		from: fromAny(`pg_type t JOIN pg_namespace n ON t.typnamespace = n.oid`, `pg_type LEFT JOIN (SELECT ns.oid AS nspoid, ...) AS sp ON sp.nspoid = typnamespace`),
		rewrites: rewrites(
			`n.nspname = ANY(current_schemas(true))`, `true`,
			`typinput = ?::regproc`, `false`,
			`ORDER BY sp.r,`, `order by`,
			`pg_type.oid`, `oid`),
		columns: "oid:bigint nspname typname typtype",
		rows: func(_ *conn, rows *viewRows) error {
			names := pgtype.NewMap()
			for _, oid := range slices.Sorted(maps.Keys(typesByOID)) {
				if t, ok := names.TypeForOID(oid); ok {
					rows.add(oid, "pg_catalog", t.Name, "b")
				}
			}
			return nil
		},
	},
}

// oidOf leaves the next number free, for a table's primary key.
func oidOf(id uint32) int64 { return firstOID + 2*int64(id) }

// index is a secondary index or a primary key.
type index struct {
	catalog.Index
	oid     int64
	primary bool
}

func indexesOf(t *catalog.Table) (all []index) {
	if !t.Keyless() {
		all = append(all, index{catalog.Index{Name: t.Name + "_pkey", Columns: t.Key, Unique: true}, oidOf(t.ID) + 1, true})
	}
	for _, secondary := range t.OrderedIndexes() {
		all = append(all, index{*secondary, oidOf(secondary.ID), false})
	}
	return all
}

func columnList(t *catalog.Table, positions []int) string {
	names := make([]string, len(positions))
	for n, at := range positions {
		names[n] = t.Columns[at].Name
	}
	return "(" + strings.Join(names, ", ") + ")"
}

func relationRows(c *conn, rows *viewRows) error {
	status, err := c.Database.Status()
	if err != nil {
		return err
	}
	sizes := map[string]uint64{}
	for _, t := range status.Tables {
		sizes[t.Name] = t.Bytes
	}
	all := c.Database.Catalog()
	for _, t := range all.Tables {
		var description any
		if t.Join != nil {
			description = "join index"
		}
		indexes := indexesOf(t)
		rows.add(oidOf(t.ID), schema, t.Name, "r", "p", accessMethod, nil, prettySize(sizes[t.Name]), description, len(t.Checks), len(indexes) > 0, len(all.TriggersOf(t)) > 0)
		for _, i := range indexes {
			rows.add(i.oid, schema, i.Name, "i", "p", accessMethod, t.Name, nil, nil, 0, false, false)
		}
	}
	return nil
}

func prettySize(n uint64) string {
	units := []string{"bytes", "kB", "MB", "GB", "TB"}
	for n >= 10<<10 && len(units) > 1 {
		units = units[1:]
		n = (n + 512) >> 10
	}
	return fmt.Sprint(n, " ", units[0])
}

func attributeRows(c *conn, rows *viewRows) error {
	add := func(oid int64, relation, kind string, n int, column catalog.Column) {
		var source any
		if sql := cmp.Or(column.Generated, column.Default); sql != "" {
			source = sql
		}
		t := wireTypeOf(column.Type)
		generated := ""
		if column.Generated != "" {
			generated = "s"
		}
		rows.add(oid, schema, relation, kind, column.Name, n+1, t.oid, t.modifier, t.size, t.name, column.NotNull, source, generated,
			"", false, "p", "", -1, nil, "b", false, -1, 0)
	}
	for _, t := range c.Database.Catalog().Tables {
		for _, at := range t.Served() {
			add(oidOf(t.ID), t.Name, "r", at, t.Columns[at])
		}
		for _, i := range indexesOf(t) {
			for n, at := range i.Columns {
				add(i.oid, i.Name, "i", n, t.Columns[at])
			}
		}
	}
	return nil
}

func indexRows(c *conn, rows *viewRows) error {
	for _, t := range c.Database.Catalog().Tables {
		for _, i := range indexesOf(t) {
			constraint := ""
			if i.primary {
				constraint = "p"
			}
			definition := "INDEX USING " + accessMethod + " " + columnList(t, i.Columns) // psql shows what follows USING
			rows.add(oidOf(t.ID), i.oid, i.Name, t.Name, accessMethod, i.primary, i.Unique, !i.Backfilling, definition, constraint, 0,
				false, false, false, false, false, false)
		}
	}
	return nil
}

func keyRows(c *conn, rows *viewRows) error {
	for _, t := range c.Database.Catalog().Tables {
		if t.Keyless() {
			continue
		}
		for n, at := range t.Key {
			rows.add(schema, t.Name, t.Columns[at].Name, n+1, indexesOf(t)[0].Name)
		}
	}
	return nil
}

func triggerRows(c *conn, rows *viewRows) error {
	all := c.Database.Catalog()
	for _, t := range all.Tables {
		for _, g := range all.TriggersOf(t) {
			each := "ROW"
			if g.PerStatement {
				each = "STATEMENT"
			}
			if g.When != "" {
				each += " WHEN (" + g.When + ")"
			}
			rows.add(oidOf(t.ID), g.Name, fmt.Sprintf("CREATE TRIGGER %s AFTER %s ON %s FOR EACH %s %s", g.Name, strings.ToUpper(g.After), t.Name, each, strings.TrimSpace(g.SQL)), "O", false)
		}
	}
	return nil
}
