package plan

import (
	"strings"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// item is an entry of a select list with any `*` spelt out.
type item struct {
	*expr.Expr
	name string
	// node is where it was written. It is a syntax.Expr if it is from a select list.
	node positioned
}

func itemExprs(items []item) []*expr.Expr {
	exprs := make([]*expr.Expr, len(items))
	for i, it := range items {
		exprs[i] = it.Expr
	}
	return exprs
}

func (s *scope) items(list []syntax.SelectItem) (items []item) {
	for _, entry := range list {
		if star, ok := entry.Expr.(*syntax.Star); ok {
			items = append(items, s.expand(star)...)
		} else {
			items = append(items, item{Expr: s.compile(entry.Expr), name: s.nameOf(entry), node: entry.Expr})
		}
	}
	return items
}

func (s *scope) expand(star *syntax.Star) (items []item) {
	columns := s.bare
	switch {
	case star.Of != nil:
		record := s.compile(star.Of)
		if record.Type.Kind != value.Record {
			fail(star, sqlerr.WrongObjectType, "type %s has no fields", record.Type)
		}
		for at, field := range record.Type.Fields() {
			items = append(items, item{Expr: expr.Field(record, at), name: field.Name, node: star})
		}
		return items
	case star.Table.Name != "":
		columns = s.mustFind(star.Table).columns
	case len(s.relations) == 0:
		fail(star, sqlerr.Syntax, "SELECT * needs a FROM clause")
	}
	for _, c := range visible(columns) {
		e := s.p.use(c.expr().Written(c.Name, star.Pos()))
		items = append(items, item{Expr: e, name: c.Name, node: &syntax.ColumnRef{At: star.At, Name: ident(c.Name)}})
	}
	return items
}

// nameOf returns that of an entry's column. A PostgreSQL client gets the one that it expects, where others get it as they wrote it.
func (s *scope) nameOf(entry syntax.SelectItem) string {
	forClient := s.p.Session != nil
	if ref, ok := entry.Expr.(*syntax.ColumnRef); ok && forClient && entry.Alias.Name == "" {
		if c, found := s.find(ref); found {
			return c.Name
		}
	}
	name := defaultName(entry, forClient)
	if forClient && !name.Quoted {
		return strings.ToLower(name.Name)
	}
	return name.Name
}

const anonymous = "?column?"

// internalTypeNames are PostgreSQL's own names for the types that have another in SQL.
var internalTypeNames = map[string]string{
	"int": "int4", "integer": "int4", "smallint": "int2", "bigint": "int8", "real": "float4", "float": "float8", "double precision": "float8",
	"boolean": "bool", "decimal": "numeric", "character varying": "varchar", "char": "bpchar", "character": "bpchar", `"char"`: "char",
	"timestamp with time zone": "timestamptz", "timestamp without time zone": "timestamp", "time without time zone": "time",
}

// defaultName is the alias, or the name that PostgreSQL gives a column with none.
func defaultName(entry syntax.SelectItem, internalTypes bool) syntax.Ident {
	if entry.Alias.Name != "" {
		return entry.Alias
	}
	of := func(e syntax.Expr) syntax.Ident { return defaultName(syntax.SelectItem{Expr: e}, internalTypes) }
	name := anonymous
	switch e := entry.Expr.(type) {
	case *syntax.ColumnRef:
		return e.Name
	case *syntax.SourceRef:
		return e.Name
	case *syntax.FieldRef:
		return e.Name
	case *syntax.Subscript:
		return of(e.X)
	case *syntax.Call:
		name = e.Name
	case *syntax.Case:
		name = "case"
	case *syntax.Array:
		name = "array"
	case *syntax.Row:
		name = "row"
	case *syntax.Cast:
		if inner := of(e.X); inner.Name != anonymous {
			return inner
		}
		name, _, _ = strings.Cut(strings.TrimSuffix(e.Type, "[]"), "(")
		if internal := internalTypeNames[name]; internalTypes && internal != "" {
			name = internal
		}
	case *syntax.Subquery:
		if s, ok := e.Query.(*syntax.Select); ok && e.Kind == syntax.Scalar && len(s.Items) > 0 {
			return defaultName(s.Items[0], internalTypes)
		}
		if e.Kind == syntax.Exists || e.Kind == syntax.ArrayQuery {
			name = strings.ToLower(strings.TrimSpace(subqueryWords[e.Kind]))
		}
	}
	return syntax.Ident{Name: name}
}
