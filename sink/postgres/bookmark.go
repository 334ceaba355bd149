package postgres

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/sink/outbound"
)

// creationLock is the advisory lock under which sinks create what they share. It spells "ingestd".
const creationLock = 0x696e6765737464

// ensureBookmarkTable resolves the schema, and creates it and the bookmark table only if
// they are missing, so that later runs need no CREATE privilege.
func (s *sink) ensureBookmarkTable(ctx context.Context) error {
	var schema *string
	var hasSchema, hasBookmarks bool
	err := s.call(ctx, "find its schema", func(ctx context.Context) error {
		return s.conn.QueryRow(ctx, `
			SELECT s, EXISTS (SELECT FROM pg_namespace WHERE nspname = s), EXISTS (SELECT FROM pg_tables WHERE schemaname = s AND tablename = $2)
			FROM coalesce(nullif($1::text, ''), current_schema()::text) s`, s.Schema, config.PostgresBookmarkTable).Scan(&schema, &hasSchema, &hasBookmarks)
	})
	if err != nil {
		return err
	}
	if schema == nil {
		return fmt.Errorf("the connection has no current schema for table %q; set `schema` in the sink", s.Table)
	}
	s.target = pgx.Identifier{*schema, s.Table}.Sanitize()
	s.bookmarks = pgx.Identifier{*schema, config.PostgresBookmarkTable}.Sanitize()
	if hasBookmarks {
		return nil
	}
	sql := fmt.Sprintf("SELECT pg_advisory_xact_lock(%d);", creationLock)
	if !hasSchema {
		sql += "CREATE SCHEMA IF NOT EXISTS " + pgx.Identifier{*schema}.Sanitize() + ";"
	}
	// A regclass tells the table from a later one of its name, and yet outlasts a dump and restore.
	sql += "CREATE TABLE IF NOT EXISTS " + s.bookmarks + " (name text PRIMARY KEY, relation regclass, owner text NOT NULL, mark json); COMMIT"
	if err := s.begin(ctx); err != nil {
		return err
	}
	_, err = s.exec(ctx, "create "+config.PostgresBookmarkTable, sql)
	return err
}

// takeOver makes this connection the owner of the bookmark's row, creates or migrates
// the target table, and returns the bookmark.
func (s *sink) takeOver(ctx context.Context) (bookmark *outbound.Bookmark, err error) {
	if err := s.begin(ctx); err != nil {
		return nil, err
	}
	var text *string
	var exists bool
	err = s.call(ctx, "take it over from an earlier connection", func(ctx context.Context) error {
		return s.conn.QueryRow(ctx, "INSERT INTO "+s.bookmarks+` (name, owner) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET owner = excluded.owner
			RETURNING CASE WHEN relation = to_regclass($3) THEN mark::text END, to_regclass($3) IS NOT NULL`, s.Table, s.owner, s.target).Scan(&text, &exists)
	})
	if err != nil {
		return nil, err
	}
	if text != nil && json.Unmarshal([]byte(*text), &bookmark) != nil {
		return nil, fmt.Errorf("the bookmark of table %q in %s is damaged; delete its row, and set replace = true", s.Table, s.bookmarks)
	}
	if exists {
		if err := s.mayWrite(ctx, bookmark); err != nil {
			return nil, err
		}
		err = s.migrate(ctx, bookmark)
	} else {
		err = s.create(ctx)
	}
	if err != nil {
		return nil, err
	}
	text = nil
	if bookmark != nil {
		kept, _ := json.Marshal(bookmark) // it was JSON
		text = new(string(kept))
	}
	_, err = s.exec(ctx, "set its bookmark", "UPDATE "+s.bookmarks+" SET relation = to_regclass($2), mark = $3 WHERE name = $1", s.Table, s.target, text)
	if err != nil {
		return nil, err
	}
	return bookmark, s.commit(ctx)
}

// mayWrite refuses to replace rows that no sink delivered.
func (s *sink) mayWrite(ctx context.Context, bookmark *outbound.Bookmark) error {
	if bookmark != nil || s.Replace {
		return nil
	}
	tag, err := s.exec(ctx, "read it", "SELECT FROM "+s.target+" LIMIT 1")
	if err == nil && tag.RowsAffected() > 0 {
		return fmt.Errorf("table %q in PostgreSQL has rows that ingestd did not write; set replace = true to delete them, or name another table in `into`", s.Table)
	}
	return err
}

// whereOwned is the condition on the bookmark's row, given the table's name, the owner and the table's quoted name.
const whereOwned = " WHERE name = $1 AND owner = $2 AND relation = to_regclass($3)"

// checkOwned fails if a statement with whereOwned matched no row.
func (s *sink) checkOwned(tag pgconn.CommandTag, err error) error {
	if err == nil && tag.RowsAffected() != 1 {
		return fmt.Errorf("table %q in PostgreSQL was dropped, or another ingestd has taken it over", s.Table)
	}
	return err
}
