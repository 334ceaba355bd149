package httpapi

import (
	"sync"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/server"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/session"
)

const maxCachedStatements = 512

// statementCache keeps the queries of scans prepared. It starts afresh when it is full, or the catalog changes.
type statementCache struct {
	mu      sync.Mutex
	catalog *catalog.Catalog
	bySQL   map[string]*session.Prepared
}

func (s *statementCache) prepare(db server.Database, from *catalog.Catalog, sql string, types []value.Type) (*session.Prepared, error) {
	s.mu.Lock()
	if s.catalog != from || len(s.bySQL) >= maxCachedStatements {
		s.catalog = from
		s.bySQL = map[string]*session.Prepared{}
	}
	kept := s.bySQL
	p := kept[sql]
	s.mu.Unlock()
	if p != nil {
		return p, nil
	}
	parsed, err := syntax.Parse(sql)
	if err != nil {
		return nil, err
	}
	if p, err = db.Prepare(parsed[0], types, nil); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	kept[sql] = p
	return p, nil
}
