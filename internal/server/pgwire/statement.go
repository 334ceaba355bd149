package pgwire

import (
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/session"
)

// maxStatements bounds the trees of one message, which are all parsed before any runs.
const maxStatements = 100_000

// statement is SQL for the database, a command that the session answers, or with neither an empty query.
type statement struct {
	// text is all that came in the message, and start is where the statement's own part begins.
	text  string
	start int

	tree     syntax.Statement
	prepared *session.Prepared
	// volatile says that settings or the catalog are inlined in the tree, so it is
	// parsed again for each use.
	volatile      bool
	introspection *introspection

	// command gives any rows to the connection's rowWriter.
	command         func(params []value.Value) (tag string, err error)
	endsTransaction bool

	params  []uint32
	columns []plan.Column
}

// split parses all the statements of a text.
func (c *conn) split(text string) (all []*statement, err error) {
	if err := checkText(text); err != nil {
		return nil, err
	}
	c.text = text
	mayIntrospect := strings.Contains(text, "pg_catalog")
	pos := 0
	for {
		first, err := syntax.Lex(text, pos)
		switch {
		case err != nil || first.Kind == syntax.EndToken:
			return all, err
		case first.Is(";"):
			pos = first.End
			continue
		case len(all) == maxStatements:
			return nil, sqlerr.At(first.Pos, sqlerr.LimitExceeded, "a message can have at most %d statements", maxStatements)
		}
		s := &statement{text: text, start: pos}
		if pos, err = c.read(s, first, mayIntrospect); err != nil {
			return nil, err
		}
		all = append(all, s)
	}
}

// read parses a statement, and returns where it ends.
func (c *conn) read(s *statement, first syntax.Token, mayIntrospect bool) (end int, err error) {
	end, err = c.readCommand(s, first)
	if s.command != nil || err != nil {
		return end, err
	}
	if mayIntrospect && first.Is("select") {
		end, err = c.readIntrospection(s)
		if end > 0 || err != nil {
			return end, err
		}
	}
	if err := c.readTree(s); err != nil {
		return 0, err
	}
	return s.tree.Head().End, nil
}

func (c *conn) readTree(s *statement) (err error) {
	text := s.text
	if s.introspection != nil {
		if text, err = s.introspection.sql(c); err != nil {
			return err
		}
	}
	s.tree, err = syntax.ParseAt(text, s.start)
	return s.hideRewrite(err)
}

// hideRewrite replaces an error about rewritten SQL, which the client did not write.
// Class 42 is that of syntax errors and unknown names.
func (s *statement) hideRewrite(err error) error {
	if code := sqlerr.CodeOf(err); s.introspection != nil && (code == sqlerr.NotSupported || strings.HasPrefix(string(code), "42")) {
		return errCatalogQuery
	}
	return err
}

// prepare settles the statement's parameters and columns. declared has the types that the client gave, or zeros.
func (c *conn) prepare(s *statement, declared []uint32) (err error) {
	if err := c.checkNotAborted(s); err != nil {
		return err
	}
	types := make([]value.Type, len(declared))
	for i, oid := range declared {
		var known bool
		types[i], known = typesByOID[oid]
		if !known {
			return sqlerr.New(sqlerr.NotSupported, "parameter $%d: the type with OID %d is not supported", i+1, oid)
		}
	}
	if s.volatile {
		if err := c.readTree(s); err != nil {
			return err
		}
	}
	if s.tree != nil {
		if s.prepared, err = c.Database.Prepare(s.tree, types, client{c}); err != nil {
			return s.hideRewrite(err)
		}
		types = s.prepared.Params
		s.columns = s.prepared.Columns
	}
	if len(s.columns) > maxColumns {
		return sqlerr.New(sqlerr.LimitExceeded, "a result can have at most %d columns", maxColumns)
	}
	s.params = make([]uint32, len(types))
	for i, t := range types {
		s.params[i] = wireTypeOf(t).oid
		if i < len(declared) && declared[i] != 0 && declared[i] != pgtype.UnknownOID {
			s.params[i] = declared[i]
		}
	}
	return nil
}

func (s *statement) writes() bool { return s.prepared != nil && s.prepared.Writes }

// verb is the start of the command tag of a statement that has a tree.
func (s *statement) verb() string {
	switch s.tree.(type) {
	case *syntax.Insert:
		return "INSERT 0"
	case *syntax.Update:
		return "UPDATE"
	case *syntax.Delete:
		return "DELETE"
	case *syntax.Merge:
		return "MERGE"
	case *syntax.Explain:
		return "EXPLAIN"
	}
	return selectTag
}
