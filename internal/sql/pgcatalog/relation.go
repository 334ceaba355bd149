package pgcatalog

import (
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/value"
)

// contents has what writes each relation's rows. The other relations describe what ingestd has none of.
var contents = map[string]func(*scan){
	"pg_catalog.pg_am":          accessMethodRows,
	"pg_catalog.pg_attrdef":     defaultRows,
	"pg_catalog.pg_attribute":   attributeRows,
	"pg_catalog.pg_class":       classRows,
	"pg_catalog.pg_collation":   collationRows,
	"pg_catalog.pg_constraint":  constraintRows,
	"pg_catalog.pg_database":    databaseRows,
	"pg_catalog.pg_depend":      dependencyRows,
	"pg_catalog.pg_description": descriptionRows,
	"pg_catalog.pg_index":       indexRows,
	"pg_catalog.pg_indexes":     indexListRows,
	"pg_catalog.pg_language":    languageRows,
	"pg_catalog.pg_namespace":   namespaceRows,
	"pg_catalog.pg_opclass":     operatorClassRows,
	"pg_catalog.pg_proc":        procedureRows,
	"pg_catalog.pg_roles":       roleRows,
	"pg_catalog.pg_settings":    settingRows,
	"pg_catalog.pg_tables":      tableListRows,
	"pg_catalog.pg_tablespace":  tablespaceRows,
	"pg_catalog.pg_trigger":     triggerRows,
	"pg_catalog.pg_type":        typeRows,
	"pg_catalog.pg_user":        userRows,
	"pg_catalog.pg_views":       viewListRows,

	"pg_catalog.pg_stat_all_indexes":   indexActivityRows,
	"pg_catalog.pg_stat_all_tables":    activityRows,
	"pg_catalog.pg_stat_user_indexes":  indexActivityRows,
	"pg_catalog.pg_stat_user_tables":   activityRows,
	"pg_catalog.pg_statio_all_tables":  inputOutputRows,
	"pg_catalog.pg_statio_user_tables": inputOutputRows,

	"information_schema.check_constraints":       standardChecks,
	"information_schema.columns":                 standardColumns,
	"information_schema.constraint_column_usage": standardConstraintColumns,
	"information_schema.key_column_usage":        standardKeyColumns,
	"information_schema.schemata":                standardSchemas,
	"information_schema.table_constraints":       standardConstraints,
	"information_schema.tables":                  standardTables,
	"information_schema.triggers":                standardTriggers,
	"information_schema.views":                   standardViews,
}

// relation implements algebra.Generated.
type relation struct {
	*definition
	system *System
}

func (r relation) Name() string              { return r.name }
func (r relation) Columns() []catalog.Column { return r.scanned }

// Size only has to tell large relations from small ones, for the order of joins.
func (r relation) Size() float64 {
	const columnsPerClass, few = 12, 4
	o := r.system.objects()
	switch r.name {
	case "pg_attribute", "columns":
		return float64(columnsPerClass * len(o.classes))
	case "pg_class", "tables", "pg_tables":
		return float64(len(o.classes))
	case "pg_type", "pg_opclass":
		return float64(len(types()))
	case "pg_proc":
		return float64(len(procedures()))
	}
	if contents[r.fullName] == nil {
		return 1
	}
	return float64(few + len(o.tables))
}

func (r relation) Scan(env *expr.Env, yield func(row []value.Value) error) error {
	write := contents[r.fullName]
	if write == nil {
		return nil
	}
	s := &scan{viewpoint: r.system.seenFrom(env), of: r.definition, row: slices.Clone(r.defaults), yield: yield}
	write(s)
	return s.err
}

// A scan writes rows: columns are set by name, and emit ends the row. After an error it yields no more.
type scan struct {
	viewpoint
	of    *definition
	row   []value.Value
	yield func([]value.Value) error
	err   error
}

func (s *scan) set(column string, v value.Value) *scan {
	at, ok := s.of.positions[column]
	if !ok {
		panic(fmt.Sprintf("pgcatalog: %s has no column %s", s.of.fullName, column))
	}
	s.row[at] = v
	return s
}

func (s *scan) text(column, text string) *scan   { return s.set(column, value.NewText(text)) }
func (s *scan) oid(column string, n int64) *scan { return s.set(column, value.NewInt(n)) }
func (s *scan) int(column string, n int) *scan   { return s.set(column, value.NewInt(int64(n))) }
func (s *scan) bool(column string, b bool) *scan { return s.set(column, value.NewBool(b)) }

func (s *scan) emit() {
	if s.err == nil {
		s.err = s.yield(s.row)
	}
	copy(s.row, s.of.defaults)
}

func (s *scan) fail(err error) {
	if s.err == nil {
		s.err = err
	}
}

func textOrNull(text string) value.Value {
	if text == "" {
		return null
	}
	return value.NewText(text)
}

func mapped[T, U any](all []T, f func(T) U) []U {
	out := make([]U, len(all))
	for i, x := range all {
		out[i] = f(x)
	}
	return out
}

func intValue(n int) value.Value { return value.NewInt(int64(n)) }
