// Package pgcatalog describes a catalog as PostgreSQL's clients expect: the relations of
// pg_catalog and information_schema, and the functions that depend on them or on the session.
package pgcatalog

import (
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/value"
)

// System is the description of one catalog.
type System struct{ catalog *catalog.Catalog }

// New returns the description of a catalog.
func New(c *catalog.Catalog) *System { return &System{catalog: c} }

// Relation returns the one that a name means, or nil. The name is in lower case, and may start with its schema.
func (*System) Relation(string) algebra.Generated { return nil }

// Functions implements expr.Library.
func (*System) Functions(name string) []expr.Function {
	text := func(of func(expr.Session) (string, error), params ...value.Type) []expr.Function {
		return []expr.Function{{Params: params, Result: value.Type{Kind: value.Text}, Call: func(env *expr.Env, _ []value.Value) (value.Value, error) {
			if env.Session == nil {
				return value.Value{}, nil
			}
			s, err := of(env.Session)
			return value.NewText(s), err
		}}}
	}
	switch name {
	case "current_user", "current_role", "session_user", "user":
		return text(func(s expr.Session) (string, error) { return s.User(), nil })
	case "current_database", "current_catalog":
		return text(func(s expr.Session) (string, error) { return s.Database(), nil })
	}
	return nil
}
