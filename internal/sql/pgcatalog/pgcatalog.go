// Package pgcatalog describes a catalog as PostgreSQL's clients expect: the relations of
// pg_catalog and information_schema, and the functions that depend on them or on the session.
//
// No row is stored. A System lists the catalog's objects once, with their OIDs, and each scan
// writes its rows from that list, the session and the store's present sizes.
package pgcatalog

import (
	"strings"
	"sync"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
)

// System is the description of one catalog. It is safe for concurrent use.
type System struct {
	// objects is computed on first use, since most statements only ask whether a function is one of ours.
	objects func() *objects
}

// New returns the description of a catalog.
func New(c *catalog.Catalog) *System {
	return &System{objects: sync.OnceValue(func() *objects { return newObjects(c) })}
}

// Relation returns the one that a name means, or nil. The name is in lower case, and may start with its schema.
func (s *System) Relation(name string) algebra.Generated {
	if !strings.Contains(name, ".") {
		name = pgCatalog.name + "." + name
	}
	for _, d := range definitions() {
		if d.fullName == name {
			return relation{d, s}
		}
	}
	return nil
}

// A viewpoint is the catalog as one statement sees it.
type viewpoint struct {
	*System
	session expr.Session
	// storage may be nil.
	storage expr.Storage
}

func (s *System) seenFrom(env *expr.Env) viewpoint {
	if env.Session == nil {
		return viewpoint{s, noSession{}, env.Storage}
	}
	return viewpoint{s, env.Session, env.Storage}
}
