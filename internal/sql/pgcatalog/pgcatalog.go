// Package pgcatalog describes a catalog as PostgreSQL's clients expect: the relations of
// pg_catalog and information_schema, and the functions that depend on them or on the session.
package pgcatalog

import (
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/algebra"
)

// System is the description of one catalog.
type System struct{ catalog *catalog.Catalog }

// New returns the description of a catalog.
func New(c *catalog.Catalog) *System { return &System{catalog: c} }

// Relation returns the one that a name means, or nil. The name is in lower case, and may start with its schema.
func (*System) Relation(string) algebra.Generated { return nil }
