package pgcatalog

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// describingFunctions give objects' definitions in SQL, and their comments. Expressions are as the configuration wrote them.
func describingFunctions() []function {
	formatType := define("format_type", tText, formatType, value.OID, value.Integer)
	formatType.takesNulls = true
	viewDefinition := func(_ call, of *class) (value.Value, error) { return viewDefinition(of), nil }
	expression := func(c call) (value.Value, error) { return c.args[0], nil }
	return slices.Concat(
		[]function{
			formatType,
			define("pg_get_expr", tText, expression, tText, value.OID),
			define("pg_get_expr", tText, expression, tText, value.OID, tBool),
			define("pg_get_constraintdef", tText, constraintDefinition, value.OID),
			define("pg_get_constraintdef", tText, constraintDefinition, value.OID, tBool),
			define("pg_get_triggerdef", tText, triggerDefinition, value.OID),
			define("pg_get_triggerdef", tText, triggerDefinition, value.OID, tBool),
			define("obj_description", tText, comment, value.OID),
			define("obj_description", tText, comment, value.OID, value.Name),
			define("pg_options_to_table", value.RecordOf(optionColumns), nil, value.ArrayOf(tText)).yielding(optionRows),
			define("pg_get_keywords", value.RecordOf([]value.Field{{Name: "word", Type: tText}}), nil).yielding(keywordRows),

			// These describe what ingestd has none of.
			define("pg_get_function_sqlbody", tText, always(null), value.OID),
			define("pg_get_partkeydef pg_get_partition_constraintdef pg_get_ruledef pg_get_statisticsobjdef pg_get_statisticsobjdef_columns", tText, always(null), value.OID),
			define("pg_get_ruledef", tText, always(null), value.OID, tBool),
			define("col_description", tText, always(null), value.OID, value.Integer),
			define("shobj_description", tText, always(null), value.OID, value.Name),
			define("pg_partition_ancestors", value.RecordOf([]value.Field{{Name: "relid", Type: value.RegClass}}), nil, value.OID).
				yielding(func(*expr.Env, []value.Value, func([]value.Value) error) error { return nil }),
			define("pg_tablespace_location", tText, always(value.NewText("")), value.OID),
		},
		ofRelation("pg_relation_is_publishable", tBool, func(call, *class) (value.Value, error) { return value.NewBool(false), nil }),
		ofRelation("pg_get_serial_sequence", tText, func(c call, of *class) (value.Value, error) { return null, of.checkColumn(c.args[1]) }, tText),
		ofRelation("pg_get_indexdef", tText, describeIndex),
		ofRelation("pg_get_indexdef", tText, describeIndex, value.Integer, tBool),
		ofRelation("pg_get_viewdef", tText, viewDefinition),
		ofRelation("pg_get_viewdef", tText, viewDefinition, tBool),
	)
}

// checkColumn fails unless the relation has a column of a name or a number.
func (c *class) checkColumn(column value.Value) error {
	if column.Kind() == value.Int && column.Int() >= 1 && column.Int() <= int64(len(c.columns)) ||
		column.Kind() == value.Text && find(c.columns, func(c *catalog.Column) bool { return c.Name == column.Str() }) != nil {
		return nil
	}
	return sqlerr.New(sqlerr.UndefinedColumn, "column %.80q of relation %q does not exist", value.AppendText(nil, column), c.name)
}

// pretty reports whether a last, optional argument asks for the form that people read.
func (c call) pretty() bool {
	last := c.args[len(c.args)-1]
	return last.Kind() == value.Bool && last.Bool()
}

func (c call) tableIn(table *class) string {
	if c.pretty() {
		return c.shortName(table)
	}
	return table.qualified()
}

func columnList(columns []*catalog.Column) string {
	return strings.Join(mapped(columns, func(c *catalog.Column) string { return expr.QuoteIdent(c.Name) }), ", ")
}

func indexDefinition(index *class, table string) string {
	kind := "INDEX"
	if index.unique {
		kind = "UNIQUE INDEX"
	}
	return fmt.Sprintf("CREATE %s %s ON %s USING btree (%s)", kind, expr.QuoteIdent(index.name), table, columnList(index.columns))
}

func describeIndex(c call, index *class) (value.Value, error) {
	if index.kind != kindIndex {
		return null, nil
	}
	if len(c.args) == 1 || c.args[1].Int() == 0 {
		return value.NewText(indexDefinition(index, c.tableIn(index.base))), nil
	}
	if n := c.args[1].Int(); n > 0 && n <= int64(len(index.columns)) {
		return value.NewText(columnList(index.columns[n-1 : n])), nil
	}
	return value.NewText(""), nil
}

func constraintDefinition(c call) (value.Value, error) {
	switch of := c.objects().constraints[c.args[0].Int()]; {
	case of == nil:
		return null, nil
	case of.index != nil:
		return value.NewText("PRIMARY KEY (" + columnList(of.index.columns) + ")"), nil
	case c.pretty():
		return value.NewText("CHECK (" + of.check + ")"), nil
	default:
		return value.NewText("CHECK ((" + of.check + "))"), nil
	}
}

func (g *trigger) orientation() string {
	if g.PerStatement {
		return "STATEMENT"
	}
	return "ROW"
}

// triggerDefinition has the trigger's statements where PostgreSQL's would name a function. They are in dollar
// quotes, so that restoring a dump fails on the trigger as a whole, and runs none of them.
func triggerDefinition(c call) (value.Value, error) {
	g := c.objects().triggers[c.args[0].Int()]
	if g == nil {
		return null, nil
	}
	each := g.orientation()
	if g.When != "" {
		each += " WHEN (" + g.When + ")"
	}
	return value.NewText(fmt.Sprintf("CREATE TRIGGER %s AFTER %s ON %s FOR EACH %s EXECUTE %s",
		expr.QuoteIdent(g.Name), strings.ToUpper(g.After), c.tableIn(g.table), each, dollarQuoted(strings.TrimSpace(g.SQL)))), nil
}

func dollarQuoted(text string) string {
	tag := "$"
	for strings.Contains(text+"$", tag+"$") {
		tag += "_"
	}
	return tag + "$" + text + tag + "$"
}

// viewDefinition is NULL for a system view, which no query defines.
func viewDefinition(view *class) value.Value {
	if view.kind != kindView || view.base == nil {
		return null
	}
	return value.NewText(" SELECT " + columnList(view.columns) + "\n   FROM " + view.base.qualified() + ";")
}

func comment(c call) (value.Value, error) {
	oid := c.args[0].Int()
	in := func(catalog string) bool { return len(c.args) == 1 || c.args[1].Str() == catalog }
	if of := c.objects().classByOID[oid]; of != nil && in("pg_class") {
		return textOrNull(of.comment()), nil
	}
	if oid == public.oid && in("pg_namespace") {
		return textOrNull(public.comment()), nil
	}
	return null, nil
}

var optionColumns = []value.Field{{Name: "option_name", Type: tText}, {Name: "option_value", Type: tText}}

func optionRows(_ *expr.Env, args []value.Value, yield func([]value.Value) error) error {
	for option := range args[0].Elements() {
		name, setting, isSet := strings.Cut(option.Str(), "=")
		row := []value.Value{value.NewText(name), null}
		if isSet {
			row[1] = value.NewText(setting)
		}
		if err := yield(row); err != nil {
			return err
		}
	}
	return nil
}

// keywordRows lists the words that quote_ident quotes.
func keywordRows(_ *expr.Env, _ []value.Value, yield func([]value.Value) error) error {
	for word := range expr.QuotedKeywords() {
		if err := yield([]value.Value{value.NewText(word)}); err != nil {
			return err
		}
	}
	return nil
}
